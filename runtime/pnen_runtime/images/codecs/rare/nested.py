"""Icons and textures that hold files of other formats. Pillow decodes those at any size, an icon's on opening."""

import struct
from typing import Any

from ... import formats
from .. import embedded

NAMES = ("ICO", "ICNS", "BLP")
_ICON_PIXELS = 1024 * 1024
"""The largest size that an icon can declare."""


def check(name: str, data: bytes) -> None:
    if name == "BLP":
        return _check_texture(data)
    embedded.check(formats.PNG, data, _ICON_PIXELS)
    return _check_bitmaps(data) if name == "ICO" else _check_jpeg_2000(data)


def profile(name: str, image: Any) -> bytes | None:
    """That of the size that Pillow has chosen."""
    if name == "BLP":
        return None
    inner = image.ico.getimage(image.size) if name == "ICO" else image.icns.getimage(image.best_size)
    return inner.info.get("icc_profile")


def _check_bitmaps(data: bytes) -> None:
    for (start,) in struct.iter_unpack("<12xI", data[6 : 6 + 16 * data[4]]):
        if len(header := data[start : start + 12]) == 12 and formats.by_content(header) is not formats.PNG:
            width, height = struct.unpack_from("<HH" if header[0] == 12 else "<Ii", header, 4)
            if width * abs(height) > embedded.room_for(_ICON_PIXELS):
                raise ValueError(embedded.LARGER)


def _check_jpeg_2000(data: bytes) -> None:
    at = 8
    while (length := int.from_bytes(data[at + 4 : at + 8])) >= 8:
        if formats.JP2.is_kin(formats.by_content(body := data[at + 8 : at + length])):
            embedded.check(formats.JP2, body, _ICON_PIXELS)
        at += length


def _check_texture(data: bytes) -> None:
    """In version 1, the sizes of a texture may be JPEGs that share their header."""
    if data.startswith(b"BLP1\0\0\0\0"):
        width, height, start, length, shared = struct.unpack_from("<12xII8xI60xI60xI", data)
        embedded.check(
            formats.JPEG, data[160 : 160 + shared] + data[max(start, 160 + shared) :][:length], width * height
        )
