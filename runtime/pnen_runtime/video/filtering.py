"""From a frame's pixels to its result: in sRGB's curve, a field at a time, and at the size that was asked for."""

from collections.abc import Callable
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from ..frame import Frame
from ..images.limits import check_header, result_limit
from ..images.picture import Metadata, Picture
from ..images.processing import Model, process_in_range
from ..images.tones.light import LINEAR
from ..images.tones.ranges import type_range
from ..pixels.sizing import height_at, resized, side_by_side
from .frames import Pixels
from .reading import Clip
from .recipe import Recipe


class FrameFilter:
    """For frames in order. A `model` may have `clip()`, which gives a function for one series of them."""

    def __init__(self, clip: Clip, model: Model, recipe: Recipe) -> None:
        self._clip, self._recipe = clip, recipe
        new_series: Callable[[], Callable[[Any], Any]] = getattr(model, "clip", lambda: model)
        self._whole, *self._fields = (new_series() for _ in range(3))
        self.takes_planes = not (recipe.width or recipe.compare or clip.first.color_trc == LINEAR)

    def __call__(self, frame: av.VideoFrame, pixels: Pixels) -> Pixels:
        if isinstance(pixels, Frame):
            return self._whole(pixels)
        size = self._recipe.width and self._size_at(self._recipe.width, pixels)
        if self._clip.has_fields(frame) and len(pixels) > 1:
            result = self._by_fields(pixels, size or None)
        else:
            result = self._filtered(self._whole, pixels)
            result = resized(result, *size) if size else result
        return side_by_side(pixels, result) if self._recipe.compare else result

    def _filtered(self, model: Model, pixels: NDArray[Any]) -> NDArray[Any]:
        if self._clip.first.color_trc != LINEAR:
            return model(pixels)
        picture = Picture(pixels, Metadata(cicp=(1, LINEAR)))
        return process_in_range(picture, model, type_range(picture)).pixels

    def _by_fields(self, pixels: NDArray[Any], size: tuple[int, int] | None) -> NDArray[Any]:
        even = pixels if len(pixels) % 2 == 0 else np.concatenate([pixels, pixels[-2:-1]])
        fields = [self._filtered(model, even[row::2]) for row, model in enumerate(self._fields)]
        height, width = size or (len(fields[0]) * 2 * len(pixels) // len(even), fields[0].shape[1])
        rows, growth = (height + 1) // 2, height / len(pixels)
        if size:
            fields = [resized(field, rows, width) for field in fields]
        # A field's rows lie a quarter of their distance off its middle, so at another height they must be moved.
        fields = [_shifted(field, sign * (growth - 1) / 4) for field, sign in zip(fields, (1, -1), strict=True)]
        return np.stack(fields, axis=1).reshape(-1, width, pixels.shape[2])[:height]

    def _size_at(self, width: int, pixels: NDArray[Any]) -> tuple[int, int]:
        """Rows and columns. The height is even, as 4:2:0 needs. A phone stores an upright clip on its side."""
        rows, columns = pixels.shape[:2]
        on_its_side = self._clip.first.rotation % 180 == 90
        height = height_at(width, (rows, columns) if on_its_side else (columns, rows), step=2)
        check_header(width, height, result_limit(self._recipe.max_pixels))
        return (width, height) if on_its_side else (height, width)


def _shifted(pixels: NDArray[Any], rows: float) -> NDArray[Any]:
    """Each row read from `rows` further down, by cubic interpolation."""
    if not rows:
        return pixels
    whole, t = divmod(rows, 1)
    weights = (t * ((2 - t) * t - 1), t * t * (3 * t - 5) + 2, t * ((4 - 3 * t) * t + 1), t * t * (t - 1))
    total = np.full(pixels.shape, 0.5, np.float32)
    for offset, weight in enumerate(weights, int(whole) - 1):
        total += pixels.take(np.arange(len(pixels)) + offset, axis=0, mode="clip") * np.float32(weight / 2)
    return total.clip(0, np.iinfo(pixels.dtype).max).astype(pixels.dtype)
