"""The stretch of a clip that is asked for, and the spans of time that it is processed in."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PART_FRAMES = 250
"""The usual distance between key frames, so that beginning each part with one costs next to nothing."""

_ROUNDING = 0.0007
"""In seconds. Matroska rounds a frame's time to the millisecond."""
_HELD = 0.25
"""A frame that still shows for longer than this at the start of a stretch, in seconds, belongs to it."""


class Span(NamedTuple):
    """The frames from the time `begin` up to `end`, in seconds on the clip's timeline."""

    begin: float = -math.inf
    end: float = math.inf


def stretch_of(times: NDArray[np.float64], end: float, start: float | None, stop: float) -> Span:
    """The frames that show from `start` to `stop`. `times` are those of all frames, and the last shows until `end`."""
    if start is None:
        return Span(-math.inf, stop - _ROUNDING)
    first = int(np.searchsorted(times, start - _ROUNDING))
    is_held = first > 0 and (times[first] if first < len(times) else end) - start > _HELD
    return Span((float(times[first - 1]) if is_held else start) - _ROUNDING, stop - _ROUNDING)


def frames_in(times: NDArray[np.float64], span: Span) -> NDArray[np.float64]:
    return times[slice(*np.searchsorted(times, span))]


def parts_of(times: NDArray[np.float64], span: Span, keys: list[float]) -> list[Span]:
    """Spans of at most PART_FRAMES, which begin at a cut between scenes where they can: that needs a key frame anyway.

    Of the input's `keys`, those that come early are taken for cuts.
    """
    inside, places = frames_in(times, span), np.searchsorted(times, np.subtract(keys, _ROUNDING))
    gaps = np.diff(places)
    cuts = places[1:][gaps < 0.9 * gaps.max(initial=0)] - np.searchsorted(times, span.begin)
    cuts, starts = [*cuts[cuts < len(inside)], len(inside)], [0]
    while len(inside) - (at := starts[-1]) > PART_FRAMES:
        beyond = bisect_right(cuts, at + PART_FRAMES)
        if beyond and cuts[beyond - 1] >= at + PART_FRAMES // 10:
            starts.append(cuts[beyond - 1])
        else:  # an even share of the scene
            starts.append(at + (left := cuts[beyond] - at) // math.ceil(left / PART_FRAMES))
    return _split(span, inside[starts[1:]])


def divided(times: NDArray[np.float64], span: Span, count: int) -> list[Span]:
    """`span` in up to `count` spans of equally many frames."""
    inside = frames_in(times, span)
    count = min(count, len(inside))
    return _split(span, inside[[len(inside) * n // count for n in range(1, count)]])


def _split(span: Span, firsts: NDArray[np.float64]) -> list[Span]:
    return [Span(*ends) for ends in pairwise([span.begin, *(firsts - _ROUNDING).tolist(), span.end])]


def with_lead(times: NDArray[np.float64], span: Span, frames: int) -> Span:
    """`span`, and as many frames before it."""
    first = max(0, int(np.searchsorted(times, span.begin)) - frames)
    return Span(min(span.begin, float(times[first]) - _ROUNDING), span.end) if frames and len(times) else span
