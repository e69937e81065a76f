"""What a PNG's chunks say of its picture."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ...colour import unless_srgb
from ...limits import MAX_UNPACKED_METADATA
from ...picture import Metadata
from .. import whole_ratio

_METRES_PER_INCH = 0.0254
_SRGB_GAMMA = 1 / 2.2
_SRGB_CHROMATICITIES = (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)
_XMP = b"XML:com.adobe.xmp"
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_MEANINGS = {b"sCAL": "its pixel size", b"pCAL": "the calibration of its samples", b"oFFs": "its position on a page"}
_COPIED = (b"gAMA", b"cHRM", b"sRGB", b"mDCV", *_TEXT, *_MEANINGS)
"""The chunks that stay true when the pixels change."""


class _Inflater:
    """Inflates the chunks of one file, up to the limit for them all."""

    def __init__(self) -> None:
        self._room = MAX_UNPACKED_METADATA

    def __call__(self, data: bytes) -> bytes:
        stream, parts = zlib.decompressobj(), []
        while not stream.eof:
            if self._room <= 0 or (not (part := stream.decompress(data, 1 << 20)) and not stream.eof):
                raise ValueError("compressed metadata is cut short or too long")
            parts.append(part)
            data, self._room = stream.unconsumed_tail, self._room - len(part)
        return b"".join(parts)


def read_metadata(chunks: list[tuple[bytes, bytes]]) -> Metadata:
    found: dict[str, Any] = {}
    copied, inflated = [], _Inflater()
    for kind, body in chunks:
        try:
            if fields := _fields(kind, body, inflated):
                found |= fields
            elif kind in _COPIED:
                copied.append((kind, body))
        except (ValueError, IndexError, struct.error, zlib.error):  # viewers pass over a malformed one too
            found["losses"] = ("some of its metadata is damaged or too large, and was left out",)
    named = dict(chunks)
    gamma = int.from_bytes(named.get(b"gAMA", b"")[:4]) / 1e5
    overruled = named.keys() & {b"iCCP", b"sRGB", b"cICP"}
    if gamma and abs(gamma - _SRGB_GAMMA) > 0.01 and not overruled:
        found["gamma"] = gamma
    bound = tuple(what for kind, what in _MEANINGS.items() if kind in named)
    if len(named.get(b"cHRM", b"")) == 32 and not overruled:
        points = zip(struct.unpack(">8I", named[b"cHRM"]), _SRGB_CHROMATICITIES, strict=True)
        bound += ("its colour primaries",) * any(abs(own - usual) > 500 for own, usual in points)
    return Metadata(**found, native={"chunks": copied}, bound=bound)


def _fields(kind: bytes, body: bytes, inflated: _Inflater) -> dict[str, Any]:
    """The fields of Metadata that a chunk gives."""
    keyword, _, rest = body.partition(b"\0")
    if kind == b"iCCP":
        return {"icc": inflated(rest[1:])}
    if kind == b"cICP":
        return {"cicp": unless_srgb(body[0], body[1])}
    if kind == b"eXIf":
        return {"exif": body}
    if kind == b"pHYs" and body[8] == 1:
        return {"dpi": tuple(value * _METRES_PER_INCH for value in struct.unpack_from(">II", body))}
    if kind == b"pHYs":
        return {"aspect": struct.unpack_from(">II", body)}
    if kind in _TEXT and keyword == _XMP:
        return {"xmp": _text(kind, rest, inflated)}
    if kind in _TEXT and keyword in (b"Raw profile type exif", b"Raw profile type xmp"):  # ImageMagick's and GIMP's
        _, _, digits = _text(kind, rest, inflated).split(maxsplit=2)
        return {keyword.split()[-1].decode(): bytes.fromhex(digits.decode())}
    return {}


def _text(kind: bytes, rest: bytes, inflated: _Inflater) -> bytes:
    if kind == b"iTXt":
        text = rest[2:].split(b"\0", 2)[2]  # after the language and the translated keyword
        return inflated(text) if rest[0] else text
    return inflated(rest[1:]) if kind == b"zTXt" else rest


def metadata_chunks(metadata: Metadata) -> Iterator[tuple[bytes, bytes]]:
    if metadata.cicp:
        yield b"cICP", bytes([*metadata.cicp, 0, 1])  # RGB, full range
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(value / _METRES_PER_INCH) for value in metadata.dpi), 1)
    elif metadata.aspect:
        yield b"pHYs", struct.pack(">IIB", *whole_ratio(metadata.aspect), 0)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", _XMP + bytes(5) + metadata.xmp
    for kind, body in metadata.native.get("chunks", ()):
        if not (kind == b"sRGB" and metadata.icc):
            with suppress(ValueError, struct.error):
                yield kind, body if metadata.scale == 1 else _rescaled(kind, body, metadata.scale)


def _rescaled(kind: bytes, body: bytes, scale: float) -> bytes:
    if kind == b"sCAL":  # a unit, then a pixel's width and height as text
        return body[:1] + b"\0".join(b"%.12g" % (float(side) / scale) for side in body[1:].split(b"\0"))
    if kind == b"oFFs" and body[8:] == b"\0":  # a position in pixels
        return struct.pack(">iix", *(round(offset * scale) for offset in struct.unpack_from(">ii", body)))
    return body
