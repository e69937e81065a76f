"""A processed picture at the width that the user asked for."""

from dataclasses import replace

import numpy as np

from ..images.limits import check_header, result_limit
from ..images.picture import Picture
from ..pixels.sizing import height_at, resized, sampled
from .jobs import Settings


def result_size(picture: Picture, scale: int, settings: Settings) -> tuple[int, int]:
    """Raises TooManyPixels for a width that makes it too large. Reading has done so for the scale."""
    if settings.width is None:
        return picture.size[0] * scale, picture.size[1] * scale
    size = settings.width, height_at(settings.width, picture.size)
    check_header(*size, result_limit(settings.max_pixels))
    return size


def at_width(picture: Picture, width: int | None) -> Picture:
    """Its resolution and further bands follow. So do map coordinates, unless its height had to be rounded."""
    if width is None or width == picture.size[0]:
        return picture
    height, old = height_at(width, picture.size), picture.metadata
    arrays = [picture.pixels] if picture.bands is None else [picture.pixels, picture.bands]
    has_gaps = old.no_data is not None or any(each.dtype.kind == "f" and not np.isfinite(each).all() for each in arrays)
    resize = sampled if has_gaps else resized  # a gap must not spread
    result = replace(picture, bands=None).with_pixels(resize(picture.pixels, height, width))
    if height * picture.size[0] == width * picture.size[1]:
        result = replace(result, metadata=replace(result.metadata, reframed=old.reframed))
    if picture.bands is not None:
        result = replace(result, bands=np.dstack([resize(b, height, width) for b in picture.bands.transpose(2, 0, 1)]))
    return result
