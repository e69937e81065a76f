"""A decoded image, and what its file said about it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .formats import Format
from .records import exif

UNCHANGED = "the picture stays as it is"
TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
"""For each EXIF orientation: whether to swap rows and columns, and then the step along each."""


@dataclass(frozen=True)
class Metadata:
    format: Format | None = None
    """What it was read from; for an encoder, what it is to become."""
    icc: bytes | None = field(default=None, repr=False)
    cicp: tuple[int, int] | None = None
    """Colour primaries and transfer function as ITU-T H.273 code points, if they are not sRGB's."""
    gamma: float | None = None
    """A PNG's encoding exponent, if that is all it says of its colours and it is not sRGB's."""
    dpi: tuple[float, float] | None = None
    exif: bytes | None = field(default=None, repr=False)
    """From the TIFF header on."""
    xmp: bytes | None = field(default=None, repr=False)
    lossy: bool = False
    native: dict[str, Any] = field(default_factory=dict, repr=False)
    """Settings and records that only the encoder of `format` understands."""
    losses: tuple[str, ...] = ()
    """What reading had to change or leave behind. They are reported if the picture is written."""
    aspect: tuple[float, float] | None = None
    """Pixels across and down in a length that has no unit, if they are not square."""
    range: tuple[float, float] | None = None
    """The lowest and highest tone as the file stores them, where the file or the user says which they are."""
    peak: int | None = None
    """The stored white of an odd depth, such as 1023. `pixels` has been stretched to the top of its type."""
    stored: str | None = None
    """The type in the file of samples that `pixels` holds as float32, such as float64 or int16."""
    inverted: bool = False
    """The file stores white as zero. `pixels` has been turned round."""
    no_data: float | None = None
    """The stored value that marks a gap."""
    spectral: bool = False
    """`Picture.bands` are pictures of the same rank as `pixels`, and go through the model too."""
    duration: Fraction | None = None
    """The seconds for which a frame of an animation shows."""
    scale: float = 1
    """How many times the picture has been enlarged since it was read."""
    reframed: bool = False
    """It has been cropped or extended, so that positions in the file it came from no longer hold."""
    bound: tuple[str, ...] = ()
    """What `native` holds that says what the samples mean. Another format reports each as lost."""
    orientation: int = 1
    """The EXIF orientation by which it was turned upright."""
    change: float | None = None
    """The mean square of what a restoring model changed, with white at 1. The default quality follows it."""
    full_chroma: bool = False
    """For an encoder: colour is not to be subsampled."""
    original: bytes | None = field(default=None, repr=False)
    """Its file, if the model has left the picture as it was."""


@dataclass(frozen=True, eq=False)
class Picture:
    pixels: NDArray[Any]
    """H×W grey, or H×W×C with 2 (grey and alpha), 3 or 4 channels; uint8, uint16 or float32."""
    metadata: Metadata = field(default_factory=Metadata)
    bands: NDArray[Any] | None = None
    """H×W×N further channels that are neither colour nor alpha, such as infrared."""

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def channels(self) -> int:
        return self.pixels.shape[2] if self.pixels.ndim == 3 else 1

    @property
    def colours(self) -> NDArray[Any]:
        """A view of the pixels as H×W×1 or H×W×3, without alpha."""
        return np.atleast_3d(self.pixels)[..., : 1 if self.channels < 3 else 3]

    @property
    def alpha(self) -> NDArray[Any] | None:
        return self.pixels[..., -1:] if self.channels in (2, 4) else None

    def as_stored(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """A view of upright `pixels`, turned as this picture's were in its file."""
        transposed, down, across = TURNS.get(self.metadata.orientation, (False, 1, 1))
        return pixels[::down, ::across].swapaxes(0, 1) if transposed else pixels[::down, ::across]

    def with_pixels(self, pixels: NDArray[Any]) -> "Picture":
        """A processed version of this picture. If it is taller its DPI grows too, so it prints at the same size.

        Its pixel size, map coordinates and further bands follow likewise.
        """
        scale, metadata, bands = len(pixels) / len(self.pixels), replace(self.metadata, original=None), self.bands
        if scale != 1:
            dpi = metadata.dpi and (metadata.dpi[0] * scale, metadata.dpi[1] * scale)
            block = metadata.exif and exif.scaled(metadata.exif, scale)
            metadata = replace(metadata, dpi=dpi, exif=block, scale=metadata.scale * scale)
        if not scale.is_integer() or pixels.shape[1] != self.size[0] * scale:
            metadata = replace(metadata, reframed=True)
        if retyped := pixels.dtype != self.pixels.dtype and not pixels.dtype.kind == self.pixels.dtype.kind == "f":
            metadata = replace(metadata, range=None, peak=None, stored=None, no_data=None)
        if bands is not None and (metadata.reframed or retyped):
            return Picture(pixels, metadata).noting("its further bands no longer fit the pixels, and were left out")
        if bands is not None and scale != 1:
            bands = _enlarged(bands, int(scale), smooth=metadata.no_data is None)
        return Picture(pixels, metadata, bands)

    def noting(self, *losses: str) -> "Picture":
        known = dict.fromkeys((*self.metadata.losses, *losses))
        return replace(self, metadata=replace(self.metadata, losses=tuple(known)))


@dataclass(frozen=True)
class Frames:
    """An animation, or a file of several pages. Only one picture of it is decoded at a time."""

    count: int
    read: Callable[..., Iterator[Picture]]
    """Goes through the pictures from the first. A codec's takes the open file; `reading` binds that."""
    plays: int | None = None
    """How often an animation plays, with 0 for ever. None for pages."""
    poster: bool = False
    """The first picture is no frame, but what viewers show that cannot animate."""
    format: Format | None = None
    pixels: int = 0
    """Of all the pictures together."""

    def __str__(self) -> str:
        return f"{self.count} {'pages' if self.plays is None else 'frames'}"


def _enlarged(bands: NDArray[Any], scale: int, smooth: bool) -> NDArray[Any]:
    if not smooth or (bands.dtype.kind == "f" and not np.isfinite(bands).all()):  # a gap must not spread
        return bands.repeat(scale, 0).repeat(scale, 1)
    from ..pixels.resize import bicubic

    larger = bicubic(bands.astype(np.float32), len(bands) * scale, bands.shape[1] * scale)
    larger = larger.clip(bands.min(axis=(0, 1)), bands.max(axis=(0, 1)))
    return (larger if bands.dtype.kind == "f" else larger.round()).astype(bands.dtype)
