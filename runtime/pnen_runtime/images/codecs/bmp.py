"""BMP. Alpha and a colour profile need the version 5 header, which Pillow neither writes nor takes a profile from."""

import io
import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import BmpImagePlugin

from .. import formats
from ..limits import check_header
from ..picture import Metadata, Picture
from ..tones.samples import widened
from . import Encoded, embedded, pillow

_FILE_HEADER, _V3, _V5 = 14, 40, 124
_BIT_FIELDS, _JPEG, _PNG, _ALPHA_BIT_FIELDS = 3, 4, 5, 6
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_EMBEDDED, _LINKED, _SRGB = b"DEBM", b"DEKL", b"BGRs"
_V4, _CALIBRATED = 108, bytes(4)
_PERCEPTUAL = 4
_MAX_PROFILE = 64 << 20


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    head = file.read(_FILE_HEADER + _V5)
    header = head[_FILE_HEADER:]
    picture = _pixels(file, header, int.from_bytes(head[10:14], "little"), max_pixels)
    return with_profile(picture, file, _FILE_HEADER)


def with_profile(picture: Picture, file: BinaryIO, header_at: int) -> Picture:
    file.seek(header_at)
    header = file.read(_V5)
    space = header[56:60] if header[0] >= _V4 else _SRGB
    if header[0] == _V5 and space == _EMBEDDED:
        offset, length = struct.unpack_from("<II", header, 112)
        file.seek(header_at + offset)
        return replace(picture, metadata=replace(picture.metadata, icc=file.read(min(length, _MAX_PROFILE)) or None))
    if space == _LINKED or (space == _CALIBRATED and any(header[60:96]) and any(header[96:_V4])):
        return picture.noting("its colour space cannot be read, and was left out, so colours may shift")
    return picture


def _pixels(file: BinaryIO, header: bytes, start: int, max_pixels: int) -> Picture:
    bits, coding = struct.unpack_from("<HI", header, 14) if header[0] >= _V3 else (0, 0)
    file.seek(start)
    if coding in (_JPEG, _PNG) and bits == 0:
        width, height = struct.unpack_from("<ii", header, 4)
        check_header(width, abs(height), max_pixels)
        inner, data = formats.JPEG if coding == _JPEG else formats.PNG, file.read()
        embedded.check(inner, data, width * abs(height))
        if not isinstance(picture := inner.codec().decode(io.BytesIO(data), max_pixels), Picture):
            raise ValueError("it holds an animation")
        return replace(picture, metadata=replace(picture.metadata, native={}, bound=()))
    if coding in (_BIT_FIELDS, _ALPHA_BIT_FIELDS) and bits in (16, 32) and any(header[_V3 : _V3 + 12]):
        return _bit_fields(file, header, max_pixels)
    file.seek(0)
    image = BmpImagePlugin.BmpImageFile(file)
    pillow.check(image, max_pixels)
    return pillow.load(image, dpi=image.info.get("dpi"))


def _bit_fields(file: BinaryIO, header: bytes, max_pixels: int) -> Picture:
    """Pixels whose channels lie where masks say. Pillow knows only a few sets of masks."""
    size, width, height, _, bits, coding, _, across, down = struct.unpack_from("<IiiHHIIii", header)
    check_header(width, abs(height), max_pixels)
    masks = struct.unpack_from(f"<{4 if size >= 56 or coding == _ALPHA_BIT_FIELDS else 3}I", header, _V3)
    row = width * bits // 8
    stride = row + -row % 4
    data = file.read(stride * abs(height))
    if len(data) < stride * (abs(height) - 1) + row:
        raise ValueError("the file is truncated")
    words = np.ndarray((abs(height), width), f"<u{bits // 8}", data, strides=(stride, bits // 8)).astype(np.uint32)
    masks = masks if masks[-1] else masks[:3]
    deep, channels = max(mask.bit_count() for mask in masks) > 8, []
    for mask in masks:
        shift = max((mask & -mask).bit_length() - 1, mask.bit_length() - 16, 0)
        channel = widened((words & mask) >> shift, max(mask >> shift, 1))
        channels.append(channel * np.uint16(257) if deep and channel.itemsize == 1 else channel)
    dpi = (across * 0.0254, down * 0.0254)
    return Picture(np.dstack(channels)[:: -1 if height > 0 else 1], Metadata(dpi=dpi))


def encode(picture: Picture, quality: int | None) -> Encoded:
    data = pillow.save(picture, "BMP", dpi=picture.metadata.dpi or (0, 0))
    alpha, icc = picture.channels == 4, picture.metadata.icc or b""
    return _as_version_5(data, alpha, icc) if alpha or icc else data, []


def _as_version_5(data: bytes, alpha: bool, icc: bytes) -> bytes:
    growth, end = _V5 - _V3, _FILE_HEADER + _V3
    header = bytearray(data[:end])
    (pixels_at,) = struct.unpack_from("<I", header, 10)
    struct.pack_into("<I4xII", header, 2, len(data) + growth + len(icc), pixels_at + growth, _V5)
    struct.pack_into("<I", header, 30, _BIT_FIELDS if alpha else 0)
    header += struct.pack("<4I4s48x", *(_BGRA_MASKS if alpha else (0, 0, 0, 0)), _EMBEDDED if icc else _SRGB)
    header += struct.pack("<3I4x", _PERCEPTUAL, len(data) + growth - _FILE_HEADER if icc else 0, len(icc))
    return b"".join([header, memoryview(data)[end:], icc])
