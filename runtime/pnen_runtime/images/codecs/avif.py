"""AVIF, through Pillow, with imagecodecs for the pixels of files that have more than 8 bits."""

import io
import re
from dataclasses import replace
from typing import BinaryIO

from PIL import features

from ...errors import PnenError
from ..colour import grey_if_neutral, unless_srgb
from ..picture import Picture
from ..records import exif, xmp
from ..tones.samples import widened
from . import Encoded, pillow
from .heif.container import Container

DEFAULT_QUALITY = 90
_DEEP, _TWELVE_BITS, _GREY = 0x40, 0x20, 0x10
"""Flags of the AV1 configuration."""
_PROPERTY_BYTES = 1 << 16
"""The boxes that describe the picture come before its data, within about this much."""

if not features.check("avif"):
    raise PnenError("AVIF needs a plugin that this build of Pillow lacks; its wheels have it: pip install -U pillow")


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    from PIL import AvifImagePlugin

    container = Container(data := file.read())
    container.check_exif()
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(data))  # it puts the container's turn, which counts, into EXIF
    pillow.check(image, max_pixels)
    container.check_size(image.width * image.height, max_pixels)
    colours = re.search(rb"colrnclx\0(.)\0(.)", data[:_PROPERTY_BYTES], re.DOTALL)
    picture = pillow.load(
        image,
        xmp=xmp.upright(image.info.get("xmp", b"")) or None,
        cicp=unless_srgb(colours[1][0], colours[2][0]) if colours else None,
        aspect=container.aspect(turned=False),
        lossy=True,
        losses=("an attached gain map, depth map, mask or video was left out",) * container.has_attachments,
    )
    configuration = container.property_of(b"av1C") or data[:_PROPERTY_BYTES].partition(b"av1C")[2]  # else a track's
    flags = int.from_bytes(configuration[2:3])
    if flags & _DEEP:
        import imagecodecs

        picture = replace(
            picture, pixels=widened(imagecodecs.avif_decode(data), 4095 if flags & _TWELVE_BITS else 1023)
        )
    if flags & _GREY and picture.channels > 2:  # Pillow 11 gives RGB for it
        picture = grey_if_neutral(picture)
    return _cropped(picture, container)


def _cropped(picture: Picture, container: Container) -> Picture:
    try:
        crop = container.crop() if picture.size == container.size else None
    except ValueError:
        return picture.noting("its crop does not fit the picture, and was ignored")
    return replace(picture, pixels=picture.pixels[crop]) if crop else picture


def encode(picture: Picture, quality: int | None) -> Encoded:
    block = exif.with_dpi(picture.metadata.exif, picture.metadata.dpi)
    chroma = "4:0:0" if picture.channels == 1 else "4:4:4" if picture.metadata.full_chroma else None
    return pillow.save(picture, "AVIF", quality=quality or DEFAULT_QUALITY, exif=block, subsampling=chroma), []
