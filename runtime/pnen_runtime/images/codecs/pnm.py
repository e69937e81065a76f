"""Netpbm's formats: PBM, PGM, PPM, PAM and PFM. Pillow would cut 16-bit colour to 8 bits, and knows no PAM."""

import re
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...errors import PnenError
from .. import formats
from ..limits import check_header
from ..picture import Metadata, Picture
from ..tones.samples import narrowed, top_of, widened
from . import Encoded

_HEADER_BYTES = 1 << 20
_FIELD = rb"(?:\s|#[^\r\n]*+)++([-+.\deE]+)"
_COMMENT = rb"#[^\r\n]*"


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    head = file.read(_HEADER_BYTES)
    kind = chr(head[1])
    width, height, channels, last, start = _header(head, kind)
    check_header(width, height, max_pixels)
    file.seek(start)
    data, shape = file.read(), (height, width, channels)
    if kind in "Ff":  # the last field is a scale, whose sign gives the byte order; rows run upwards
        pixels = _binary(data, "<f4" if last < 0 else ">f4", shape)[::-1].astype(np.float32)
        metadata = Metadata(native={"scale": abs(last)})
    elif kind in "14":
        ink = _plain(data, shape, bits=True) if kind == "1" else _bits(data, shape)
        pixels, metadata = widened(ink == 0, 1), Metadata()
    else:
        if not 1 <= (peak := int(last)) <= 65535:
            raise ValueError(f"its white is {peak}")
        samples = _plain(data, shape) if kind in "23" else _binary(data, "u1" if peak < 256 else ">u2", shape)
        if samples.min() < 0 or samples.max() > peak:
            raise ValueError(f"it has samples outside 0 to {peak}, which it declares as white")
        pixels = widened(samples, peak)
        comments = re.findall(_COMMENT, head[:start])
        metadata = Metadata(peak=None if peak in (1, 255, 65535) else peak, native={"comments": comments})
    return Picture(pixels[..., 0] if channels == 1 else pixels, metadata)


def _header(head: bytes, kind: str) -> tuple[int, int, int, float, int]:
    """Width, height, channels, the field after those, and where the samples start."""
    if kind == "7":
        text, end, _ = head.partition(b"ENDHDR\n")
        fields = dict(re.findall(rb"^(\w+)[ \t]+(\S+)", text, re.MULTILINE))
        if not end or not fields.keys() >= {b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL"}:
            raise ValueError("its header is truncated or wrong")
        width, height, channels, peak = (int(fields[key]) for key in (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL"))
        if not 1 <= channels <= 4 or (channels % 2 == 0 and not fields.get(b"TUPLTYPE", b"ALPHA").endswith(b"ALPHA")):
            raise PnenError(f"its {channels} channels are not grey or RGB with at most one alpha")
        return width, height, channels, peak, len(text) + len(end)
    if not (found := re.match(b"P." + _FIELD * (2 if kind in "14" else 3) + rb"(?:#[^\r\n]*)?\s", head)):
        raise ValueError("its header is truncated or wrong")
    return int(found[1]), int(found[2]), 3 if kind in "36F" else 1, float(found.groups()[-1]), found.end()


def _binary(data: bytes, dtype: str, shape: tuple[int, int, int]) -> NDArray[Any]:
    length = shape[0] * shape[1] * shape[2] * np.dtype(dtype).itemsize
    if len(data) < length:
        raise ValueError("the file is truncated")
    if formats.PNM.is_kin(formats.by_content(data[length : length + formats.HEAD_BYTES].lstrip())):
        raise PnenError("it has several pictures, which are not processed in this kind of file; split it first")
    skipped = data[:1] == b"\n" and len(data) == length + 1 and data[-1:] != b"\n"  # the header ended in CR LF
    return np.ndarray(shape, dtype, data, int(skipped))


def _bits(data: bytes, shape: tuple[int, int, int]) -> NDArray[Any]:
    return np.unpackbits(_binary(data, "u1", (shape[0], (shape[1] + 7) // 8, 1)), axis=1, count=shape[1])


def _plain(data: bytes, shape: tuple[int, int, int], bits: bool = False) -> NDArray[Any]:
    words = re.sub(_COMMENT, b" ", data).split()
    samples = np.frombuffer(b"".join(words), np.uint8) - ord("0") if bits else np.fromiter(map(int, words), int)
    if samples.size < (count := shape[0] * shape[1] * shape[2]):
        raise ValueError("the file is truncated")
    return samples[:count].reshape(shape)


def encode(picture: Picture, quality: int | None) -> Encoded:
    (width, height), metadata, pixels = picture.size, picture.metadata, picture.pixels
    if pixels.dtype.kind == "f":
        header = (
            f"P{'f' if picture.channels == 1 else 'F'}\n{width} {height}\n{-(metadata.native.get('scale') or 1.0)}\n"
        )
        return header.encode() + pixels[::-1].astype("<f4").tobytes(), []
    peak = metadata.peak or top_of(pixels.dtype)
    if metadata.format is formats.PAM:
        meaning = ("GRAYSCALE", "GRAYSCALE_ALPHA", "RGB", "RGB_ALPHA")[picture.channels - 1]
        fields = f"WIDTH {width}\nHEIGHT {height}\nDEPTH {picture.channels}\nMAXVAL {peak}\nTUPLTYPE {meaning}\nENDHDR"
        magic = b"P7"
    else:
        magic, fields = b"P5" if picture.channels == 1 else b"P6", f"{width} {height}\n{peak}"
    samples = narrowed(pixels, peak).astype(f">u{pixels.itemsize}")
    return b"\n".join([magic, *metadata.native.get("comments", ()), fields.encode(), samples.tobytes()]), []
