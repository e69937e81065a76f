"""GeoTIFF's tags (OGC 19-008) for a picture that was enlarged over the same ground."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, _CAMERA_MODEL = 33550, 33922, 34264, 34735, 50844
TAGS = (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, 34736, 34737, _CAMERA_MODEL)
GDAL_METADATA = 42112
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


def rescaled(tags: dict[int, NDArray[Any]], scale: float) -> dict[int, NDArray[Any]]:
    """The values of those of `tags` that change. Raises ValueError or IndexError if they are malformed."""
    keys = tags.get(_KEYS, np.zeros(4))
    at_centres = any((key, value) == (_RASTER_TYPE, _PIXEL_IS_POINT) for key, _, _, value in keys[4:].reshape(-1, 4))
    # Where coordinates name the centres of pixels, the first centre moves this far towards the corner, in old pixels.
    shift = (1 - 1 / scale) / 2 * at_centres
    new = {
        code: tags[code].copy() for code in (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _CAMERA_MODEL) if code in tags
    }
    if _TIE_POINTS in new:
        points = new[_TIE_POINTS].reshape(-1, 6)
        points[:, :2] *= scale
        if _PIXEL_SCALE in new:
            points[:, 3:5] += shift * tags[_PIXEL_SCALE][:2] * (-1, 1)
        else:
            points[:, :2] += shift * scale
    if _PIXEL_SCALE in new:
        new[_PIXEL_SCALE][:2] /= scale
    if _TRANSFORMATION in new:
        matrix = new[_TRANSFORMATION].reshape(4, 4)
        matrix[:, 3] -= shift * (matrix[:, 0] + matrix[:, 1])
        matrix[:, :2] /= scale
    if _CAMERA_MODEL in new:  # the offsets of line and sample, which count from the first centre, and their scales
        new[_CAMERA_MODEL][[2, 3]] = (tags[_CAMERA_MODEL][[2, 3]] + 0.5) * scale - 0.5
        new[_CAMERA_MODEL][[7, 8]] *= scale
    return new


def without_statistics(gdal_metadata: bytes) -> bytes:
    """Those were of the old samples."""
    return re.sub(rb'(?<!\s)\s*+<Item name="STATISTICS_[^<>]*>[^<]*</Item>', b"", gdal_metadata)
