"""A network in Python, taken through a picture as an engine takes its own: libpnen's tiles, alpha and strength."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .arrays import addressable, pictures_of
from .errors import OutOfMemory, PnenError
from .exports.spec import ModelSpec
from .hosting import Progress, Runner, call, hand_over

Network = Callable[[NDArray[np.float32]], NDArray[np.float32]]
"""1×C×H×W to 1×C×sH×sW."""

FEATHER = 16
"""Neighbouring tiles fade into each other over this many input pixels on each side of their border, as in tiling.h."""


@dataclass
class _NetworkRunner:
    network: Network
    max_side: int | None = None

    def run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        try:
            found = self.network(batch.copy())  # it may keep what it is given
        except MemoryError as error:
            raise error if isinstance(error, PnenError) else OutOfMemory("out of memory") from error
        if found.shape != result.shape:
            raise PnenError(f"the network turns {batch.shape} into {found.shape}, and not {result.shape}")
        result[...] = found

    def close(self) -> None:
        pass


def _described(spec: ModelSpec) -> bytes:
    return json.dumps({"model": asdict(spec)}).encode()


def run_tiled(
    network: Network,
    spec: ModelSpec,
    image: NDArray[Any],
    max_pixels: int,
    max_side: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> NDArray[Any]:
    """An H×W×C image through `network`, in tiles within both limits. The result, of its type, may hold NaN."""
    return run_runner(_NetworkRunner(network, max_side), spec, image, max_pixels, progress, **options)


def run_runner(
    runner: Runner,
    spec: ModelSpec,
    image: NDArray[Any],
    max_pixels: int = sys.maxsize,
    progress: Progress | None = None,
    *,
    strength: float = 1.0,
    last_pass_only: bool = False,
    one_shape: bool = False,
) -> NDArray[Any]:
    """Of a strength that takes two passes, a graph for frames does the `last_pass_only`. With `one_shape` the tiles are
    all alike, and a side may exceed its limit by less than `spec.align`."""
    batch, (height, width, channels) = addressable(image[None]), image.shape
    result = np.empty((1, height * spec.scale, width * spec.scale, channels), batch.dtype)
    pictures, limits = (pictures_of(batch), pictures_of(result)), (max_pixels, runner.max_side or 0)
    tiling = libpnen.Tiling(
        _described(spec),
        hand_over(runner, spec.output_channels, spec.scale),
        *limits,
        strength,
        last_pass_only,
        one_shape,
    )
    call(libpnen.run_tiled, tiling, *pictures, progress=progress)
    return result[0].astype(image.dtype, copy=False)


def continued(plane: NDArray[np.float32], known: NDArray[np.bool_]) -> NDArray[np.float32]:
    """What is `known` of a plane, smoothly continued over the rest, as a network sees the colour under alpha 0."""
    return run_tiled(np.asarray, ModelSpec("", 1, 1, "none", 1, 1), np.dstack([plane, known]), 1 << 22)[..., 0]


def check_strength(spec: ModelSpec, strength: float, name: str) -> None:
    """Raise ValueError unless the model called `name` serves `strength`."""
    libpnen.check(libpnen.judge_strength(_described(spec), strength, name.encode(errors="replace")))
