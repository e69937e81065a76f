"""Teacher results, kept on disk by the content of the image and the teacher's options."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.atomic import atomic_write
from pnen_runtime.cache import cache_folder, mark_used
from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.conversion import from_float, to_float

REVISION = 1
"""Raise this when a teacher's result changes."""


def teach(
    name: str, teacher: Callable[..., NDArray[np.float32]], options: Mapping[str, float], image: NDArray[Any]
) -> NDArray[np.uint16]:
    """The teacher's result for an H×W×C image, at 16 bits."""
    digest = hashlib.sha256(repr((REVISION, sorted(options.items()), image.shape, image.dtype.str)).encode())
    digest.update(image.tobytes())
    path = cache_folder() / "targets" / f"{name}-{digest.hexdigest()[:32]}.npy"
    with suppress(OSError, ValueError, EOFError):  # absent or damaged: compute it again
        found = np.load(path)
        mark_used(path)
        return found
    target = from_float(teacher(to_float(image), **options), np.dtype(np.uint16))
    with suppress(PnenError), atomic_write(path) as file:  # a cache that cannot be written only costs time
        np.save(file, np.ascontiguousarray(target))
    return target
