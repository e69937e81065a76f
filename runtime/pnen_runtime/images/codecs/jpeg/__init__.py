"""JPEG, including the files in which a phone or camera puts more pictures after the first."""

import io
import struct
from itertools import takewhile
from typing import Any, BinaryIO

import numpy as np
from PIL import JpegImagePlugin

from ....errors import PnenError
from ...limits import check_header
from ...picture import Metadata, Picture
from ...records import exif, overlaps, xmp
from ...tones.samples import widened
from .. import Encoded, pillow, whole_ratio
from . import scans

DEFAULT_QUALITY = 95
_DEFAULT_STEPS = 369
"""The sum of the luma quantisation table at that quality."""
_FULL_CHROMA = 0
_IPTC = 0x0404
_APP1, _APP2 = 0xE1, 0xE2
MAX_SCANS = 100
"""Each is a pass over the whole picture, and may take only a few bytes. Encoders write about ten."""
_PIXELS_A_BYTE = 1024
"""Huffman codes spend at least a bit on each block of 64 samples. libjpeg would make up the rest."""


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
        import imagecodecs

        pixels = widened(imagecodecs.jpeg_decode(scans.check_whole(data, imagecodecs.jpeg_decode)), 2**bits - 1)
        metadata |= {"icc": image.info.get("icc_profile"), "exif": image.info.get("exif"), "xmp": image.info.get("xmp")}
        return Picture(pixels, Metadata(**metadata, peak=None if bits == 16 else 2**bits - 1))
    try:
        image.load()
        doubtful = image.getpixel((image.width - 1, image.height - 1)) in (128, (128, 128, 128))  # libjpeg's filling
    except OSError as error:
        if "truncated" not in str(error):
            raise
        doubtful = True
    if doubtful or not scans.has_end(data):
        image = _open(scans.check_whole(data, lambda whole: np.asarray(_open(whole))))
    return pillow.load(image, **metadata)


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
        "dpi": info.get("dpi") if info.get("jfif_unit") in (1, 2) else None,  # else Pillow may have made it up
        "aspect": info.get("jfif_density") if info.get("jfif_unit") == 0 else None,
        "lossy": True,
        "native": native,
        "losses": ("an attached preview, gain map, depth map or video was left out",) if has_extras else (),
    }


def encode(picture: Picture, quality: int | None) -> Encoded:
    metadata, native = picture.metadata, picture.metadata.native
    tables = native.get("tables", {})
    options: dict[str, Any] = {"quality": quality or DEFAULT_QUALITY}
    if quality is None and 0 in tables and sum(tables[0]) < _DEFAULT_STEPS:
        options = {"qtables": tables}  # never coarser than the input
    data = pillow.save(
        picture,
        "JPEG",
        **options,
        subsampling=_FULL_CHROMA
        if metadata.full_chroma
        else max(native.get("subsampling", _FULL_CHROMA), _FULL_CHROMA),
        dpi=metadata.dpi,
        exif=metadata.exif and exif.PREFIX + metadata.exif,
        comment=native.get("comment"),
        extra=_iptc_segment(native["iptc"]) if native.get("iptc") else None,
    )
    if metadata.aspect and data[6:11] == b"JFIF\0":
        data = data[:14] + struct.pack(">HH", *whole_ratio(metadata.aspect)) + data[18:]
    return data, []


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
