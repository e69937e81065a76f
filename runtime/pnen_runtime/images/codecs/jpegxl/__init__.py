"""JPEG XL, through libjxl in imagecodecs."""

from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from ....pixels.conversion import from_float, to_float
from ...limits import MAX_UNPACKED_METADATA, check_bands, check_header
from ...picture import Metadata, Picture
from ...records import boxes, exif, xmp
from ...records.boxes import box
from ...tones.light import to_curve, to_light
from ...tones.samples import as_stored, narrowed, unpremultiplied, widened
from .. import Encoded
from . import header as headers
from . import uncompressed
from .profile import profile_of

DEFAULT_QUALITY = 95
_EFFORT = 4
_BARE = b"\xff\x0a"


def check(data: bytes, max_pixels: int) -> None:
    header = headers.parse(_unboxed(data)[0])
    check_header(*header.size, max_pixels)
    check_bands(*header.size, 3 + header.extras, max_pixels)


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    stream, records = _unboxed(file.read())
    header = headers.parse(stream)
    check_header(*header.size, max_pixels)
    if header.has_bands:
        raise ValueError("it has channels that are neither colour nor alpha")
    losses = _unpack(records) + ["an attached gain map was left out"] * (b"jhgm" in records)
    to_srgb = header.icc and header.lossy  # libjxl then gives linear light, which needs more bits
    bits = 12 if to_srgb and header.bits in (8, 10) else header.bits
    pixels = imagecodecs.jpegxl_decode(headers.deepened(stream, header) if bits != header.bits else stream)
    stored = "float16" if pixels.dtype == np.float16 else None
    if pixels.dtype.kind == "f":
        pixels = pixels.astype(np.float32, copy=False)
    elif pixels.max() < 2**bits:  # older versions of imagecodecs have stretched them
        pixels = widened(pixels, 2**bits - 1)
    pixels = unpremultiplied(pixels) if header.premultiplied else pixels
    if to_srgb:
        pixels = _recoded(pixels, to_curve, np.dtype(np.uint8) if 0 < header.bits <= 8 else pixels.dtype)
        losses.append("its colours were converted to sRGB from those of its profile")
    record = records.get(b"Exif", b"")
    block = exif.validated(record := record[4 + int.from_bytes(record[:4]) :])
    metadata = Metadata(
        icc=profile_of(stream, MAX_UNPACKED_METADATA) if (header.icc or header.custom) and not to_srgb else None,
        cicp=header.cicp,
        exif=exif.upright(block, transposed=False) if block else record or None,  # libjxl has turned the picture
        xmp=xmp.upright(records.get(b"xml ", b"")) or None,
        lossy=header.lossy or b"jbrd" in records,
        peak=2**header.bits - 1 if 8 < header.bits < 16 else None,
        stored=stored,
        native={"labelled": True},
        losses=tuple(losses),
    )
    return Picture(pixels, metadata)


def _unboxed(data: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """The codestream, and the other boxes. A compressed one is named "brob" and then its own type."""
    if data.startswith(_BARE):
        return data, {}
    parts, records = [], {}
    for kind, body in boxes.split(data):
        if kind in (b"jxlc", b"jxlp"):
            parts.append(body if kind == b"jxlc" else body[4:])
        elif kind == b"brob":
            records[kind + body[:4]] = body[4:]
        else:
            records[kind] = body
    return b"".join(parts), records


def _unpack(records: dict[bytes, bytes]) -> list[str]:
    """Decompress the boxes that are of use, and return a note if one is lost."""
    room, losses = MAX_UNPACKED_METADATA, []
    for kind in (b"Exif", b"xml "):
        if packed := records.get(b"brob" + kind):
            try:
                records[kind] = bytes(imagecodecs.brotli_decode(packed, out=room))
                room = max(room - len(records[kind]), 1)
            except imagecodecs.BrotliError:
                losses = ["some of its metadata is damaged or too large, and was left out"]
    return losses


def encode(picture: Picture, quality: int | None) -> Encoded:
    metadata, pixels, losses = picture.metadata, picture.pixels, []
    floats, cicp = pixels.dtype.kind == "f", metadata.cicp
    if cicp and not headers.can_label(cicp):
        cicp, losses = None, ["JPEG XL cannot hold this colour space, which was left out"]
    # The lossy mode works in a space of its own, and imagecodecs can convert to that only from sRGB's colours.
    lossless = bool(cicp or floats) or not (quality or metadata.lossy)
    if lossless and quality:
        losses.append("float, wide-gamut and HDR pictures are written without loss, whatever the quality")
    options: dict[str, Any] = {"lossless": True} if lossless else {"level": quality or DEFAULT_QUALITY}
    if floats and metadata.stored == "float16":
        pixels = as_stored(pixels, "float16", None)
    elif lossless and metadata.peak in (511, 1023, 2047, 4095, 8191, 16383, 32767):
        pixels, options["bitspersample"] = narrowed(pixels, metadata.peak), metadata.peak.bit_length()
    elif not lossless and pixels.dtype == np.uint16:
        pixels = _recoded(pixels, to_light, pixels.dtype)
    stream, records = _encoded(pixels, options)
    if cicp or (pixels.dtype != np.uint8 and (metadata.native or not floats)):  # other floats are linear by custom
        stream = headers.labelled(stream, cicp or headers.SRGB, grey=picture.channels < 3)
    block = exif.with_dpi(metadata.exif, metadata.dpi)
    wanted = {b"jxll": records.get(b"jxll"), b"Exif": block and bytes(4) + block, b"xml ": metadata.xmp}
    if not (extras := [box(kind, body) for kind, body in wanted.items() if body]):
        return stream, losses
    start = box(b"JXL ", b"\r\n\x87\n") + box(b"ftyp", b"jxl \0\0\0\0jxl ")
    return b"".join([start, *extras, box(b"jxlc", stream)]), losses


def _encoded(pixels: NDArray[Any], options: dict[str, Any]) -> tuple[bytes, dict[bytes, bytes]]:
    try:
        return _unboxed(bytes(imagecodecs.jpegxl_encode(pixels, effort=_EFFORT, planar=False, **options)))
    except imagecodecs.JpegxlError:
        if pixels.dtype != np.float32 or not np.signbit(pixels).any():
            raise
    blank, records = _encoded(np.zeros_like(pixels), options)
    return headers.alone(blank) + uncompressed.frame(pixels), records


def _recoded(pixels: NDArray[Any], curve: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    values = to_float(pixels).copy()
    colours = Picture(values).colours
    colours[...] = curve(colours)
    return from_float(values, dtype)
