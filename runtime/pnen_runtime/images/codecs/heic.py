"""HEIC, through the optional pillow-heif."""

import io
from typing import Any, BinaryIO

import numpy as np

from ...errors import PnenError
from ..colour import unless_srgb
from ..limits import check_header
from ..picture import Metadata, Picture
from ..records import exif, xmp
from ..tones.samples import unpremultiplied
from . import Encoded
from .heif.container import Container

try:
    import pillow_heif
except ImportError as error:
    raise PnenError("HEIC needs a plugin: pip install pillow-heif") from error

DEFAULT_QUALITY = 80
_BT601 = 6


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    image = pillow_heif.open_heif(data := file.read(), convert_hdr_to_8bit=False)
    width, height = image.size
    check_header(width, height, max_pixels, len(image), "pictures")
    (container := Container(data)).check_size(width * height, max_pixels)
    info, colours = image.info, image.info.get("nclx_profile")
    # libheif has applied the container's rotation; EXIF and XMP only repeat it.
    block = exif.validated(info.get("exif") or b"")
    has_extras = info.get("aux") or info.get("depth_images") or container.has_attachments
    metadata = Metadata(
        icc=info.get("icc_profile") or None,
        cicp=unless_srgb(colours["color_primaries"], colours["transfer_characteristics"]) if colours else None,
        exif=exif.upright(block, transposed=False) if block else info.get("exif"),
        xmp=xmp.upright(info.get("xmp", b"")) or None,
        aspect=container.aspect(turned=True),
        lossy=True,
        native={"bits": info["bit_depth"]},
        losses=("an attached gain map, depth map, mask or video was left out",) if has_extras else (),
    )
    pixels = np.array(np.asarray(image)[:height, :width])  # a copy, since libheif owns the buffer
    return Picture(unpremultiplied(pixels) if image.premultiplied_alpha else pixels, metadata)


def encode(picture: Picture, quality: int | None) -> Encoded:
    metadata, deep = picture.metadata, picture.pixels.dtype == np.uint16
    block = exif.with_dpi(metadata.exif, metadata.dpi)
    options: dict[str, Any] = {"icc_profile": metadata.icc, "exif": block and exif.PREFIX + block, "xmp": metadata.xmp}
    if metadata.cicp:
        primaries, transfer = metadata.cicp
        options |= {"color_primaries": primaries, "transfer_characteristics": transfer, "matrix_coefficients": _BT601}
    options["chroma"] = 444 if metadata.full_chroma else None
    mode = ("L", "LA", "RGB", "RGBA")[picture.channels - 1] + (";16" if deep else "")
    buffer, options = io.BytesIO(), {key: value for key, value in options.items() if value is not None}
    pillow_heif.encode(
        mode, picture.size, picture.pixels.tobytes(), buffer, quality=quality or DEFAULT_QUALITY, **options
    )
    reduced = deep and metadata.native.get("bits") != 10
    return buffer.getvalue(), ["samples were reduced to 10 bits for HEIC"] if reduced else []
