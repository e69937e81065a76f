"""What the platforms are given, and how close to Linux's their results must be."""

import numpy as np

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image


def photo(alpha=False):
    """A part of the sample photo, of a size that no kernel's vectors divide."""
    pixels = read_image(PHOTO).pixels[100:197, 200:331]
    return np.dstack([pixels, np.clip(pixels[..., 0], 64, 192) * 2 - 128]) if alpha else pixels.copy()


def assert_same_but_for_rounding(result, expected):
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    difference = np.abs(result.astype(int) - expected)
    assert difference.max() <= 1 and difference.mean() < 0.01
