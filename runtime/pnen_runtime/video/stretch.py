"""The stretch of a clip that is asked for, and the spans of time that it is processed in."""

import math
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


def divided(times: NDArray[np.float64], span: Span, count: int | None = None) -> list[Span]:
    """`span` in `count` spans of equally many frames; by default the fewest of at most PART_FRAMES."""
    inside = frames_in(times, span)
    count = min(count or math.ceil(len(inside) / PART_FRAMES), len(inside))
    cuts = {float(inside[len(inside) * n // count]) - _ROUNDING for n in range(1, count)}
    return [Span(*ends) for ends in pairwise([span.begin, *sorted(cut for cut in cuts if cut > span.begin), span.end])]


def with_lead(times: NDArray[np.float64], span: Span, frames: int) -> Span:
    """`span`, and as many frames before it."""
    first = max(0, int(np.searchsorted(times, span.begin)) - frames)
    return Span(min(span.begin, float(times[first]) - _ROUNDING), span.end) if frames and len(times) else span
