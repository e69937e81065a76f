"""JPEG, including the files in which a phone or camera puts more pictures after the first."""

import io
import math
import struct
from dataclasses import replace
from itertools import takewhile
from typing import Any, BinaryIO

import imagecodecs
from PIL import JpegImagePlugin

from ....errors import PnenError
from ...colour import from_cmyk
from ...limits import check_header
from ...picture import Metadata, Picture
from ...quantiser import quality_of
from ...records import exif, overlaps, xmp
from ...tones.samples import widened
from .. import Encoded, pillow, whole_ratio
from . import scans

DEFAULT_QUALITY = 95
_SUBSAMPLINGS: dict[Any, str] = {1: "422", 2: "420"}
"""By Pillow's numbers."""
_IPTC = 0x0404
_TABLES, _APP1, _APP2 = 0xDB, 0xE1, 0xE2
MAX_SCANS = 100
"""Each is a pass over the whole picture, and may take only a few bytes. Encoders write about ten."""
_PIXELS_A_BYTE = 1024
"""Huffman codes spend at least a bit on each block of 64 samples. libjpeg would make up the rest."""
_FILLING = 128
"""What libjpeg paints where the data ends too soon."""


def check(data: bytes, max_pixels: int) -> None:
    count = 0
    for marker, start, _ in scans.segments(data):
        count += marker == scans.SCAN
        if marker in scans.FRAMES and len(data) >= start + 5:
            height, width = struct.unpack_from(">HH", data, start + 1)
            check_header(width, height or 1, max_pixels)  # the file around it may give the height
            if marker in scans.HUFFMAN_FRAMES and width * height > _PIXELS_A_BYTE * len(data):
                raise ValueError("the file is truncated")
    if count > MAX_SCANS:
        raise PnenError(f"its {count:,} scans are past the limit of {MAX_SCANS}")


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    check(data, max_pixels)
    header = list(takewhile(lambda segment: segment[0] != scans.SCAN, scans.segments(data)))
    _check_directories([(marker, data[start:end]) for marker, start, end in header if marker in (_APP1, _APP2)])
    frame = next((start for marker, start, _ in header if marker in scans.FRAMES), len(data))
    bits = data[frame] if frame < len(data) else 8
    readable = data if bits == 8 else data[:frame] + b"\x08" + data[frame + 1 :]  # Pillow reads the rest of a deep one
    views = _views(JpegImagePlugin.jpeg_factory(io.BytesIO(readable)))
    image = _open(readable)
    check_header(*image.size, max_pixels, views, "views")
    metadata = _metadata(image, data)
    if bits == 9 and image.mode != "L":
        raise ValueError("its colours are in a form that only FFmpeg knows")
    if bits != 8:
        deep = widened(imagecodecs.jpeg_decode(scans.check_whole(data, imagecodecs.jpeg_decode)), 2**bits - 1)
        return Picture(deep, Metadata(**metadata, peak=None if bits == 16 else 2**bits - 1))
    pixels = imagecodecs.jpeg8_decode(data) if scans.has_end(data) else None  # Pillow would copy them three times
    if pixels is None or (pixels[-1, -1] == _FILLING).all():
        pixels = imagecodecs.jpeg8_decode(scans.check_whole(data, imagecodecs.jpeg8_decode))
    if image.mode == "CMYK":
        return from_cmyk(Picture(~pixels, Metadata(**metadata)))
    return Picture(pixels, Metadata(**metadata))


def _check_directories(segments: list[tuple[int, bytes]]) -> None:
    """Pillow reads these as it opens the file."""
    parts = [body[len(exif.PREFIX) :] for marker, body in segments if marker == _APP1 and body.startswith(exif.PREFIX)]
    overlaps.check_exif(exif.bare(b"".join(parts)))
    for marker, body in segments:
        if marker == _APP2 and body.startswith(b"MPF\0"):
            overlaps.check_exif(body[4:])


def _open(data: bytes) -> JpegImagePlugin.JpegImageFile:
    return JpegImagePlugin.JpegImageFile(io.BytesIO(data))


def _metadata(image: JpegImagePlugin.JpegImageFile, data: bytes) -> dict[str, Any]:
    info = image.info
    has_extras = "mp" in info or xmp.announces_extras(info.get("xmp", b"")) or scans.has_trailer(data)
    native = {"comment": info.get("comment"), "iptc": info.get("photoshop", {}).get(_IPTC)}
    if image.mode != "CMYK":
        native |= {"subsampling": JpegImagePlugin.get_sampling(image), "tables": image.quantization, "file": data}
    return {
        "icc": info.get("icc_profile") or None,
        "exif": info.get("exif") or None,
        "xmp": info.get("xmp") or None,
        "dpi": info.get("dpi") if info.get("jfif_unit") in (1, 2) else None,  # else Pillow may have made it up
        "aspect": info.get("jfif_density") if info.get("jfif_unit") == 0 else None,
        "lossy": True,
        "native": native,
        "losses": ("an attached preview, gain map, depth map or video was left out",) if has_extras else (),
    }


def encode(picture: Picture, quality: int | None) -> Encoded:
    """Pillow writes only the metadata, around one pixel. On the whole picture it takes three times as long."""
    metadata, native = picture.metadata, picture.metadata.native
    own = math.ceil((quality_of(picture) or 0) - 0.1)  # its steps were rounded
    quality = quality or max(DEFAULT_QUALITY, own)
    chroma = "444" if metadata.full_chroma else _SUBSAMPLINGS.get(native.get("subsampling"), "444")
    coded = bytes(imagecodecs.jpeg8_encode(picture.pixels, quality, subsampling=chroma))
    labels = pillow.save(
        replace(picture, pixels=picture.pixels[:1, :1]),
        "JPEG",
        dpi=metadata.dpi,
        exif=metadata.exif and exif.PREFIX + metadata.exif,
        comment=native.get("comment"),
        extra=_iptc_segment(native["iptc"]) if native.get("iptc") else None,
    )
    data = labels[: _start_of_tables(labels)] + memoryview(coded)[_start_of_tables(coded) :]
    if metadata.aspect and data[6:11] == b"JFIF\0":
        data = data[:14] + struct.pack(">HH", *whole_ratio(metadata.aspect)) + data[18:]
    return data, []


def _start_of_tables(data: bytes) -> int:
    return next(start for marker, start, _ in scans.segments(data) if marker == _TABLES) - 4


def _views(image: Any) -> int:
    """How many pictures of equal rank the file has: two for a stereo pair, one for a photo with attachments."""
    if image.format != "MPO":
        return 1
    kinds = [entry["Attribute"]["MPType"] for entry in image.mpinfo[0xB002]]
    if any(kind.startswith("Multi-Frame") for kind in kinds):
        return len(kinds)
    if kinds[1] != "Undefined" or any(b"urn:iso:std:iso:ts:21496" in body for _, body in image.applist):
        return 1  # a preview, or the gain map of ISO 21496
    # Both frames and gain maps come without a type; a gain map is smaller than the photo, or grey.
    first = image.size, image.mode
    try:
        image.seek(1)
    except (OSError, SyntaxError, ValueError, IndexError, struct.error):  # editors drop it and leave its entry
        return 1
    return len(kinds) if (image.size, image.mode) == first else 1


def _iptc_segment(records: bytes) -> bytes:
    """Captions, keywords and copyright, without the rest of Photoshop's block, which has a thumbnail."""
    body = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", _IPTC, 0, len(records)) + records + bytes(len(records) % 2)
    return b"\xff\xed" + struct.pack(">H", len(body) + 2) + body
