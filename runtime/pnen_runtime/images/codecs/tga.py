"""Truevision TGA."""

import io
import struct
from typing import Any, BinaryIO

from PIL import TgaImagePlugin

from ..picture import Picture
from . import Encoded, pillow


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    depth, flags = file.read(18)[16:]
    file.seek(0)
    image = TgaImagePlugin.TgaImageFile(file)
    pillow.check(image, max_pixels)
    native = {key: image.info.get(key) for key in ("compression", "id_section")}
    picture = pillow.load(image, native=native, **_extension(file))
    if image.mode == "RGBA" and not flags & 0x0F and (depth <= 16 or not picture.pixels[..., 3].any()):
        return Picture(picture.colours, picture.metadata)  # it declares no alpha: that is padding
    return picture


def _extension(file: BinaryIO) -> dict[str, Any]:
    """The shape of the pixels and the gamma, from the area that the footer of version 2 points to."""
    file.seek(max(file.seek(0, io.SEEK_END) - 26, 0))
    footer = file.read()
    if not footer.endswith(b"TRUEVISION-XFILE.\0") or not (start := int.from_bytes(footer[:4], "little")):
        return {}
    file.seek(start + 474)
    width, height, above, below = struct.unpack("<4H", file.read(8).ljust(8, b"\0"))
    # Programs write a gamma of 1 for "uncorrected".
    is_odd = above and below and above != below and abs(above / below - 2.2) > 0.05
    return {"aspect": (height, width), "losses": ("its gamma setting was left out",) * bool(is_odd)}


def encode(picture: Picture, quality: int | None) -> Encoded:
    return pillow.save(picture, "TGA", **picture.metadata.native), []
