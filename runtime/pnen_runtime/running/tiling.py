"""Cutting a large image into overlapping tiles, and joining their results without a seam."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..exports.spec import ModelSpec

FEATHER = 16
"""Neighbouring tiles fade into each other over this many input pixels on each side of their border."""


@dataclass(frozen=True)
class Span:
    """A tile along one axis, in input pixels."""

    read: slice
    write: slice
    fade: int
    """The first `fade` pixels written fade in over the previous tile."""

    def weights(self, scale: int) -> NDArray[np.float32]:
        """The share of this tile in each output pixel that it writes."""
        position = np.arange((self.write.stop - self.write.start) * scale, dtype=np.float32) + 0.5
        return np.minimum(position / (self.fade * scale), 1) if self.fade else np.ones_like(position)


def smallest_side(spec: ModelSpec) -> int:
    """Tiles do not shrink below this, where eight ninths of the work is context."""
    return 3 * spec.context


def padded(side: int, spec: ModelSpec) -> int:
    """The most that a network may pad a side to, which is what its memory goes by."""
    return side + -side % spec.align


def plan_tiles(
    height: int, width: int, spec: ModelSpec, max_pixels: int, max_side: int | None = None
) -> tuple[list[Span], list[Span]]:
    """The rows and columns of the grid that computes the fewest pixels, with no tile above either limit."""
    least = smallest_side(spec)
    max_pixels = max(max_pixels, least**2)
    longest = min(max(max_side or math.inf, least), spec.max_side or math.inf)
    if not spec.tiles or (padded(height, spec) * padded(width, spec) <= max_pixels and max(height, width) <= longest):
        return _spans(height, height, spec), _spans(width, width, spec)
    options = (
        (row_total * col_total, row_step, col_step)
        for cuts in [_cuts(width, spec, longest)]
        for row_step, tall, row_total in _cuts(height, spec, longest)
        for col_step, wide, col_total in cuts
        if padded(tall, spec) * padded(wide, spec) <= max_pixels
    )
    _, row_step, col_step = min(options)
    return _spans(height, row_step, spec), _spans(width, col_step, spec)


def evened(spans: list[Span], align: int) -> list[Span]:
    """The same tiles, each reading as much as any: cuDNN plans every convolution again when the shape changes."""
    length, longest = spans[-1].read.stop, max(span.read.stop - span.read.start for span in spans)
    size = longest + (length - longest) % align  # so that the last tile, too, starts on a multiple of `align`
    starts = (min(span.read.start, length - size) for span in spans)
    return [replace(span, read=slice(start, start + size)) for span, start in zip(spans, starts, strict=True)]


def _cuts(length: int, spec: ModelSpec, longest: float) -> list[tuple[int, int, int]]:
    """Each even way to cut an axis: its step, its longest tile, and the sum of its tiles."""
    counts = range(1, math.ceil(length / spec.context) + 1)
    steps = {max(spec.context, math.ceil(length / count / spec.align) * spec.align) for count in counts}
    sizes = {step: [span.read.stop - span.read.start for span in _spans(length, step, spec)] for step in steps}
    return [(step, max(tiles), sum(tiles)) for step, tiles in sizes.items() if max(tiles) <= longest]


def _spans(length: int, step: int, spec: ModelSpec) -> list[Span]:
    feather = min(FEATHER, spec.context // 2)

    def around(start: int, margin: int) -> slice:
        return slice(max(0, start - margin), min(length, start + step + margin))

    starts = range(0, max(1, length - feather), step)  # a sliver at the end belongs to the tile before it
    return [Span(around(start, spec.context), around(start, feather), 2 * feather if start else 0) for start in starts]
