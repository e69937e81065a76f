"""The default quality of a lossy file: fine enough that saving does not undo what the model did."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..pixels.conversion import to_float
from .limits import MAX_PIXELS
from .picture import Picture

_SHARE = 0.1
"""Of the model's change, in energy, that the encoder may add as noise. That costs `dejpeg` at most 0.2 dB."""
_PATCH, _PATCHES = 64, 4


def mean_square_change(before: NDArray[Any], after: NDArray[Any]) -> float:
    """Between the colours of two pictures of one size, estimated from patches. White is 1."""
    old, new = (to_float(Picture(_patches(pixels)).colours) for pixels in (before, after))
    return float(np.square(new - old).mean())


def fine_enough(picture: Picture) -> tuple[Picture, int | None]:
    """A picture that is fitted to its format, and the quality to encode it with. None is the format's default.

    Each of the format's finer qualities is tried on patches, until the noise is small beside the model's change.
    """
    metadata, target = picture.metadata, picture.metadata.format
    if metadata.change is None or not (target and target.finer) or (None in target.finer and not metadata.lossy):
        return picture, None
    patches, codec = _patches(picture.pixels), target.codec()
    steps = [(metadata, None), *((replace(metadata, full_chroma=True, lossy=bool(q)), q) for q in target.finer)]
    for settings, quality in steps[:-1]:
        saved = codec.decode(io.BytesIO(codec.encode(Picture(patches, settings), quality)[0]), MAX_PIXELS)
        if mean_square_change(patches, saved.pixels) <= _SHARE * metadata.change:
            return replace(picture, metadata=settings), quality
    return replace(picture, metadata=steps[-1][0]), steps[-1][1]


def _patches(pixels: NDArray[Any]) -> NDArray[Any]:
    """A mosaic of squares from all over the picture, on the grid of an encoder's blocks."""

    def lines(side: int) -> NDArray[np.intp]:
        if side <= _PATCH * _PATCHES:
            return np.arange(side)
        starts = (2 * np.arange(_PATCHES) + 1) * (side - _PATCH) // (2 * _PATCHES) // 16 * 16
        return (starts[:, None] + np.arange(_PATCH)).ravel()

    return pixels[np.ix_(lines(pixels.shape[0]), lines(pixels.shape[1]))]
