"""The formats that are only read: whatever else Pillow and imagecodecs decode, and FITS."""

import re
import struct
from importlib import import_module
from itertools import takewhile
from typing import Any, BinaryIO

import numpy as np

from ... import formats
from ...limits import check_header
from ...picture import Metadata, Picture
from ...records import exif, xmp
from ...tones.samples import widened
from .. import embedded
from ..jpeg import scans
from . import nested

_FITS_BLOCK, _FITS_CARD = 2880, 80
_PSD_EXIF, _PSD_XMP = 1058, 1060


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    head = file.read(148)
    file.seek(0)
    name = str(formats.by_content(head))
    own = {"JPEG-LS": _jpeg_ls, "Radiance": _radiance, "FITS": _fits}.get(name)
    return own(file.read(), max_pixels) if own else _through_pillow(file, name, head, max_pixels)


def _through_pillow(file: BinaryIO, name: str, head: bytes, max_pixels: int) -> Picture:
    from PIL import Image

    from .. import pillow

    if name in nested.NAMES:
        nested.check(name, file.read())
        file.seek(0)
    import_module(f"PIL.{'Bmp' if name == 'DIB' else name.capitalize()}ImagePlugin")
    image: Any = Image.OPEN[name][0](file, "")
    count, losses = 1 if name == "PSD" else getattr(image, "n_frames", 1), []
    if name == "DDS":
        (layers,), (caps,) = struct.unpack_from("<I", head, 24), struct.unpack_from("<I", head, 112)
        count = 6 if caps & 0x200 else layers if caps & 0x200000 else 1  # a cube, a volume
        count *= max(int.from_bytes(head[140:144], "little"), 1) if head[84:88] == b"DX10" else 1
    check_header(image.width, image.height, max_pixels, count, "pictures")
    if name == "PSD" and image.layers:
        losses.append("its layers were left out, and the picture that they make was taken")
    if len(image.info.get("sizes", ())) > 1:
        losses.append("only the largest of its sizes was taken")
    if (name == "SGI" and head[3] == 2) or str(getattr(image, "pixel_format", "")).startswith("BC6"):
        losses.append("its samples were read at 8 bits, fewer than it has")
    found: dict[str, Any] = {"losses": tuple(losses)}
    if name in nested.NAMES:
        found["icc"] = nested.profile(name, image)
    if name == "PSD":  # its pixels are upright already
        resources = {code: body for code, _, body in image.resources}
        block = exif.validated(resources.get(_PSD_EXIF, b""))
        found |= {
            "exif": block and exif.upright(block, False),
            "xmp": xmp.upright(resources.get(_PSD_XMP, b"")) or None,
        }
    if name == "DIB":  # not PCX, which has a screen's size there
        return formats.BMP.codec().with_profile(pillow.load(image, dpi=image.info.get("dpi")), file, 0)
    return pillow.load(image, **found)


def _jpeg_ls(data: bytes, max_pixels: int) -> Picture:
    import imagecodecs

    bits, height, width, channels = struct.unpack_from(">BHHB", data, data.index(b"\xff\xf7\0") + 4)
    check_header(width, height, max_pixels)
    if channels > 4:
        raise ValueError("it has more than four channels")
    peak = 2**bits - 1
    pixels = imagecodecs.jpegls_decode(data, out=embedded.buffer(width * height * channels * (1 if bits <= 8 else 2)))
    if pixels.shape[:2] != (height, width):
        pixels = np.moveaxis(pixels, 0, -1)
    segments = (data[start:end] for _, start, end in takewhile(lambda at: at[0] != scans.SCAN, scans.segments(data)))
    icc = b"".join(body[14:] for body in sorted(segments) if body.startswith(b"ICC_PROFILE\0"))
    return Picture(widened(pixels, peak), Metadata(icc=icc or None, peak=None if bits in (8, 16) else peak))


def _radiance(data: bytes, max_pixels: int) -> Picture:
    import imagecodecs

    if not (size := re.search(rb"\n-Y (\d+) \+X (\d+)\n", data)):
        raise ValueError("its rows do not run from the top left")
    check_header(int(size[2]), int(size[1]), max_pixels)
    return Picture(imagecodecs.rgbe_decode(data, out=embedded.buffer(int(size[1]) * int(size[2]) * 12)))


def _fits(data: bytes, max_pixels: int) -> Picture:
    """Pillow ignores the offset that makes a camera's samples unsigned."""
    cards: dict[str, str] = {}
    for at in range(0, len(data), _FITS_CARD):
        key, _, value = data[at : at + _FITS_CARD].decode("latin-1").partition("=")
        if key.strip() == "END":
            break
        cards.setdefault(key.strip(), value.partition("/")[0].strip())
    width, height, planes, more = (int(cards.get(f"NAXIS{axis}", int(axis > 2))) for axis in (1, 2, 3, 4))
    check_header(width, height, max_pixels, more * (1 if planes == 3 else planes), "planes")
    start, bits = (at // _FITS_BLOCK + 1) * _FITS_BLOCK, int(cards["BITPIX"])
    dtype = np.dtype("u1" if bits == 8 else f">{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
    if len(data) < start + planes * height * width * dtype.itemsize:
        raise ValueError("the file is truncated")
    samples = np.moveaxis(np.ndarray((planes, height, width), dtype, data, start), 0, -1)[::-1]
    scale, zero = (float(cards.get(key, plain).replace("D", "E")) for key, plain in (("BSCALE", "1"), ("BZERO", "0")))
    unsigned = (bits, scale, zero) in ((8, 1, 0), (16, 1, 32768))
    pixels = (samples * scale + zero).astype(f"u{bits // 8}" if unsigned else np.float32)
    losses = ("its header, with any sky coordinates, and any further tables or images were left out",)
    return Picture(pixels[..., 0] if planes == 1 else pixels, Metadata(losses=losses))
