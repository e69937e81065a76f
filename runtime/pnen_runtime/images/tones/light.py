"""Linear light, which the models have never seen, and sRGB's curve, which they were trained on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LINEAR, SRGB = 8, 13
"""Transfer functions, as ITU-T H.273 numbers them."""


def to_curve(light: NDArray[Any]) -> NDArray[Any]:
    """Floats whose white is 1. The curve goes on above white, and is mirrored below black."""
    size = np.abs(light)
    return np.copysign(np.where(size <= 0.0031308, size * 12.92, 1.055 * size ** (1 / 2.4) - 0.055), light)


def to_light(values: NDArray[Any]) -> NDArray[Any]:
    size = np.abs(values)
    return np.copysign(np.where(size <= 0.04045, size / 12.92, ((size + 0.055) / 1.055) ** 2.4), values)
