"""Measuring how much context a tile needs.

The receptive field is several hundred pixels, but its outer part counts for almost nothing, and paying for it would
add half again to the time of a large image.
"""

import math
from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.exports.spec import Strength
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.tiles import FEATHER

from .layers import LayerGraph
from .layers.geometry import alignment, reach
from .samples import Run, Trial

BORDER_PSNR = 55.0
"""What the pixels right beside a tile's border must reach. The rest of the tile is far closer."""
WORTH_EXACTNESS = 1.25
"""If this many times the context that is enough covers the whole reach, tiles get that, and are exact on any image."""
FURTHEST = 1024
"""No cut is made through a picture that goes on for much longer than this on each side."""
CUT_LENGTHS = (64, 256)
"""A cut is half as long as the network's reach, within these limits. On a thin strip, deep levels see only borders."""
CUT_WORK = 6e11
"""It is shortened, within those limits, until one run on it takes no more multiply-adds than this."""


def usable_context(context: int, align: int) -> int:
    """The least from `context` up at which tiles start and end on multiples of `align`: two contexts overlap."""
    return context + -context % (align if align % 2 else align // 2)


def measure_context(graph: LayerGraph, run: Run, photo: NDArray[np.float32], strength: Strength | None) -> int | None:
    """The least context that hides a cut through `photo`, across and down; or None."""
    align, furthest = alignment(graph), reach(graph) + FEATHER
    half = align * math.ceil(min(furthest, max(FURTHEST, 3 * align)) / align)
    length = int(np.clip(min(furthest // 2, CUT_WORK / (2 * half * max(1, graph.work))), *CUT_LENGTHS))
    enough = least_context(run, photo, align, half, length, strength)
    if half == enough < furthest:
        return None
    exact = usable_context(furthest, align)
    return exact if furthest <= half and exact <= WORTH_EXACTNESS * enough else enough


def least_context(
    run: Run, photo: NDArray[np.float32], align: int, half: int, length: int, strength: Strength | None = None
) -> int:
    """The same for any network, on a cut of `length` pixels. The picture goes on for `half` on each side of it, and
    that is the answer if nothing less hides the cut."""
    first = usable_context(2 * FEATHER, align)
    contexts = range(first, max(first, half) + 1, usable_context(1, align))
    # The highest strength smooths furthest, and shrinking its result back magnifies a seam.
    for gain in sorted({1.0, strength.gain(strength.high) if strength else 1.0}):
        for axis in (0, 1):
            if len(contexts) > 1:
                cut = _Cut(run, Trial.stretched(_middle(photo, axis, 2 * half, length), gain), axis, align)
                contexts = contexts[cut.first_hidden(contexts) :]
    return contexts[0]


def _middle(photo: NDArray[np.float32], axis: int, along: int, across: int) -> NDArray[np.float32]:
    """The middle of `photo`, `along` pixels long on `axis`. It is mirrored as often as that takes."""
    height, width = (across, along) if axis else (along, across)
    margin = max(height, width)
    top, left = (margin + (have - want) // 2 for have, want in zip(photo.shape, (height, width), strict=False))
    return np.pad(photo, ((margin, margin), (margin, margin), (0, 0)), "symmetric")[top:, left:][:height, :width]


class _Cut:
    """A picture as two tiles, which fade into each other about halfway along `axis`."""

    def __init__(self, run: Run, trial: Trial, axis: int, align: int) -> None:
        self.run, self.trial, self.axis, self.align = run, trial, axis, align
        self.length = trial.image.shape[axis]
        self.whole = self._result(0, self.length)

    def _result(self, start: int, stop: int) -> NDArray[np.float32]:
        """Of the tile from `start` to `stop`, with `axis` first."""
        return self.run(self.trial.image.take(range(start, stop), self.axis)).swapaxes(0, self.axis)

    def _fading(self, result: NDArray[np.float32], border: int) -> NDArray[np.float32]:
        scale = len(self.whole) // self.length
        return self.trial.shrunk(result[(border - FEATHER) * scale : (border + FEATHER) * scale])

    def _is_hidden(self, context: int) -> bool:
        border = self.length // 2 + context % self.align
        before = self._fading(self._result(0, border + context), border)
        after = self._fading(self._result(border - context, self.length), context)
        share = (np.arange(len(before))[:, None, None] + 0.5) / len(before)
        return psnr(before + share * (after - before), self._fading(self.whole, border)) >= BORDER_PSNR

    def first_hidden(self, contexts: range) -> int:
        """The index of the least context that is enough, which is mostly among the first."""
        low, high, last = 0, 0, len(contexts) - 1
        while high < last and not self._is_hidden(contexts[high]):
            low, high = high + 1, min(last, 2 * high + 1)
        return bisect_left(contexts, True, low, high, key=self._is_hidden)
