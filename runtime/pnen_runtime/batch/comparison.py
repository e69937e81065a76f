"""The picture of before and after."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..images.picture import Picture
from ..pixels.sizing import resized, sampled


def side_by_side(before: Picture, after: Picture) -> Picture:
    return after.with_pixels(joined(before.pixels, after.pixels))


def joined(before: NDArray[Any], after: NDArray[Any]) -> NDArray[Any]:
    """Input on the left, result on the right. A smaller input is enlarged without smoothing, to show it as it is."""
    fitted = (sampled if len(before) <= len(after) else resized)(before, after.shape[0], after.shape[1])
    return np.concatenate([fitted, after], axis=1)
