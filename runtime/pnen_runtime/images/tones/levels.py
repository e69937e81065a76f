"""What a picture's samples are like: which are gaps, where the bulk of the others lies, and how noisy it is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..picture import Picture
from .samples import as_float32, top_of

VARIED = 16
"""With this many distinct values, samples are a picture and not a mask or a drawing."""

_POINTS = 20_000
_HUGE = 1e30


def stored_colours(picture: Picture) -> NDArray[Any]:
    """The colours with the file's own polarity, which is what its range and its no-data value speak of."""
    colours = picture.colours
    return top_of(colours.dtype) - colours if picture.metadata.inverted else colours


def stretch_of(picture: Picture) -> float:
    """The factor between a number in the file and that in `pixels`."""
    return top_of(picture.pixels.dtype) / picture.metadata.peak if picture.metadata.peak else 1


def no_data_of(picture: Picture) -> float | None:
    """The declared no-data value, as `stored_colours` has it."""
    if (value := picture.metadata.no_data) is None or not math.isfinite(value):
        return None
    if picture.pixels.dtype.kind == "f":
        return float(as_float32(np.array(value, np.float64)))
    return round(value * stretch_of(picture))


def find_gaps(picture: Picture) -> NDArray[np.bool_] | None:
    """The colour samples that hold no measurement: NaN, infinity and no-data values. None if there are none."""
    no_data = no_data_of(picture)
    if picture.pixels.dtype.kind == "u":
        gaps = None if no_data is None else stored_colours(picture) == no_data
    else:
        colours = stored_colours(picture)
        if no_data is None and -1 < colours.min() <= colours.max() <= 255:
            return None
        gaps = ~((colours > -_HUGE) & (colours < _HUGE))
        gaps |= colours == no_data if no_data is not None else _undeclared_gaps(colours, ~gaps)
    return gaps if gaps is not None and gaps.any() else None


def _undeclared_gaps(colours: NDArray[np.float32], valid: NDArray[np.bool_]) -> NDArray[np.bool_] | bool:
    """A value such as -9999 is known by standing alone, far beyond a picture's other samples."""
    lowest, highest = colours.min(where=valid, initial=0), colours.max(where=valid, initial=0)
    if lowest > -1 and highest <= 255:
        return False
    rest = colours[valid & (colours > lowest) & (colours < highest)]
    if len(np.unique(rest[:: len(rest) // _POINTS + 1])) < VARIED:
        return False
    low, high = rest.min(), rest.max()
    below = lowest <= -1 and low > lowest / 4 and low - lowest > (high - low) / 8
    above = highest > 255 and highest > 8 * max(high, -low)
    return (colours == lowest) & below | (colours == highest) & above


@dataclass(frozen=True)
class ToneSample:
    """Taken at points spread over what is visible of a picture, outside its gaps."""

    levels: NDArray[np.float64]
    """The median around each point, which noise and single hot pixels hardly move."""
    noise: float
    """About the standard deviation of a sample from its level."""

    @classmethod
    def of(cls, colours: NDArray[Any], usable: NDArray[np.bool_] | None) -> "ToneSample":
        height, width, _ = colours.shape
        step = math.isqrt(height * width // _POINTS) + 1
        rows, columns = np.arange(0, height, step), np.arange(0, width, step)
        grids = [
            np.ix_((rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1))
            for down in (0, -1, 1)
            for across in (0, -1, 1)
        ]
        around = np.stack([colours[grid].ravel() for grid in grids]).astype(np.float64)
        if usable is not None:
            known = np.stack([usable[grid].ravel() for grid in grids])
            around = np.where(known, around, around[0])[:, known[0]]
        levels = np.sort(around, axis=0)[len(grids) // 2]
        return cls(levels, 1.7 * float(np.median(np.abs(around[0] - levels))) if levels.size else 0)


def usable_samples(picture: Picture, gaps: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
    """The colour samples that are neither gaps nor fully transparent. None is all of them."""
    usable, alpha = None if gaps is None else ~gaps, picture.alpha
    if alpha is None or (visible := alpha > 0).all() or not visible.any():
        return usable
    return np.broadcast_to(visible, picture.colours.shape) if usable is None else usable & visible
