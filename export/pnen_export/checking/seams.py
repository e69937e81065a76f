"""Showing that tiles match the whole image, by running both."""

import math

import numpy as np
from numpy.typing import NDArray

from pnen_calibration.samples import Run

STRIP, KEPT = 16, 64
"""The test image is this wide, and this much of each tile is compared."""
UNMOVED = 2e-4
"""Results that differ by less, a twentieth of a grey level, count as the same."""


def tiles_match(run: Run, photo: NDArray[np.float32], align: int, multiple: int, gap: int, length: int = 0) -> bool:
    """Whether tiles that read `gap` pixels beyond their part give there what a whole strip of at least `length` gives.

    The strip's contrast grows along it, so that no two tiles share a mean or a maximum. It is a little longer and a
    little shorter than a multiple of `align`, since padding or resizing may then move every pixel.
    """
    kept, gap = (align * math.ceil(n / align) for n in (KEPT, gap))
    even = align * math.ceil(max(length, 2 * gap + 4 * kept) / align)
    for axis, total in (
        (axis, even + odd) for odd in (multiple, -multiple)[: 1 + (align > multiple)] for axis in (0, 1)
    ):
        strip = np.pad(photo[200 : 200 + STRIP], ((0, 0), (0, total), (0, 0)), "symmetric")[:, :total]
        strip = (0.4 + (strip - 0.4) * np.linspace(0.3, 1, total)[:, None]).astype(np.float32)

        def along(start: int, stop: int, strip: NDArray[np.float32] = strip, axis: int = axis) -> NDArray[np.float32]:
            return run(np.ascontiguousarray(strip[:, start:stop].swapaxes(1, axis))).swapaxes(1, axis)

        whole = along(0, total)
        scale, limit = whole.shape[1] // total, UNMOVED * max(1.0, float(np.abs(whole).max()))
        for first in (0, even // 2 // align * align, even - 2 * kept):
            start, count = max(0, first - gap), kept * scale
            tile = along(start, first + kept + gap)[:, (first - start) * scale :][:, :count]
            if not np.abs(tile - whole[:, first * scale :][:, :count]).max() <= limit:
                return False
    return True
