"""Images that repeat: the network sees the opposite side beyond each edge, and its result repeats too."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..exports.spec import ModelSpec
from ..pixels.conversion import from_float, to_float
from .tiling import FEATHER

LEAST_MARGIN = 48
"""The `context` of a model that is never tiled says nothing of its reach."""


def _margin(spec: ModelSpec) -> int:
    return max(spec.context, math.ceil(LEAST_MARGIN / spec.align) * spec.align)


def surround(image: NDArray[Any], spec: ModelSpec) -> NDArray[Any]:
    """An H×W×C image amid its own repeats."""
    margin = _margin(spec)
    return np.pad(image, ((margin, margin), (margin, margin), (0, 0)), "wrap")


def cut_out(result: NDArray[Any], spec: ModelSpec) -> NDArray[Any]:
    """One repeat from the result of a surrounded image, which is spoiled.

    Unless the size is a multiple of `align`, two repeats meet the network's strides and windows differently, and their
    results differ. So each axis starts as the continuation of its own end, and fades from that as tiles do.
    """
    margin = _margin(spec) * spec.scale
    result = result[margin:, margin:]
    for _ in range(2):
        length = len(result) - margin
        fade = min(FEATHER * spec.scale, length)
        share = (np.arange(fade, dtype=np.float32)[:, None, None] + 0.5) / fade
        continued = to_float(result[length : length + fade])
        result[:fade] = from_float(continued + share * (to_float(result[:fade]) - continued), result.dtype)
        result = result[:length].swapaxes(0, 1)
    return result.copy()
