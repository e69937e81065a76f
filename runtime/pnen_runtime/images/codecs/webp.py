"""WebP, lossy or lossless, still or animated."""

import io
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO

from PIL import WebPImagePlugin, features

from ..limits import check_header
from ..picture import Frames, Metadata, Picture
from ..records import exif
from ..records.timing import Clock
from . import Encoded, pillow

DEFAULT_QUALITY = 95
_LOSSLESS_EFFORT = 25
_NO_BLENDING = b"\2"

if not features.check("webp"):
    raise ImportError("this build of Pillow has no WebP support")


def check(data: bytes, max_pixels: int) -> None:
    kind, fields = data[12:16], int.from_bytes(data[20:30], "little")
    if kind == b"VP8X":
        check_header((fields >> 32 & 0xFFFFFF) + 1, (fields >> 56) + 1, max_pixels)
    elif kind == b"VP8L":
        check_header((fields >> 8 & 0x3FFF) + 1, (fields >> 22 & 0x3FFF) + 1, max_pixels)
    elif kind == b"VP8 ":
        check_header(fields >> 48 & 0x3FFF, fields >> 64 & 0x3FFF, max_pixels)
    else:
        raise ValueError("its header is truncated or wrong")


def decode(file: BinaryIO, max_pixels: int) -> Picture | Frames:
    check(file.read(30), max_pixels)  # opening it already allocates the canvas
    file.seek(0)
    image, metadata = _open(file)
    if image.n_frames == 1:
        return pillow.load(image, **metadata)
    return Frames(image.n_frames, _shown, image.info["loop"], pixels=image.n_frames * image.width * image.height)


def _shown(file: BinaryIO) -> Iterator[Picture]:
    image, metadata = _open(file)
    for index in range(image.n_frames):
        image.seek(index)
        image.load()
        yield pillow.load(image, duration=Fraction(image.info["duration"], 1000), **metadata)


def _open(file: BinaryIO) -> tuple[Any, dict[str, Any]]:
    data, losses = file.read(), []
    declared = 8 + int.from_bytes(data[4:8], "little")
    chunks = list(_chunks(memoryview(data)[12:declared]))
    kinds = [kind for kind, _ in chunks]
    if len(data) < declared:  # some programs count the header, or leave out the last byte of padding
        if not {b"VP8 ", b"VP8L"} & set(kinds) and (b"ANMF" not in kinds or declared - len(data) > 8):
            raise ValueError("the file is truncated")
        losses += ["the file is cut short after its pixels, and may have lost metadata"] * (declared - len(data) > 8)
        body = b"WEBP" + b"".join(_chunk(kind, bytes(body)) for kind, body in chunks)
        data = _chunk(b"RIFF", body)
    if _bares_canvas(chunks):  # libwebp crops an opaque shape out of a clear frame, and then declares no alpha
        data = data[:20] + bytes([data[20] | 0x10]) + data[21:]
    kinds += [kind for outer, body in chunks if outer == b"ANMF" for kind, _ in _chunks(body[16:])]
    return WebPImagePlugin.WebPImageFile(io.BytesIO(data)), {"lossy": b"VP8 " in kinds, "losses": tuple(losses)}


def _bares_canvas(chunks: list[tuple[bytes, memoryview]]) -> bool:
    """Whether a frame is smaller than the canvas when that is new or has been cleared."""
    frames = [body for kind, body in chunks if kind == b"ANMF"]
    cleared = [True, *(frame[15] & 1 for frame in frames)]
    return any(clear and frame[6:12] != chunks[0][1][4:10] for clear, frame in zip(cleared, frames, strict=False))


def encode(picture: Picture, quality: int | None) -> Encoded:
    metadata = picture.metadata
    lossless = quality is None and not metadata.lossy
    return pillow.save(
        picture,
        "WEBP",
        lossless=lossless,
        quality=_LOSSLESS_EFFORT if lossless else quality or DEFAULT_QUALITY,
        exact=True,  # keeps the colours under transparent pixels
        exif=exif.with_dpi(metadata.exif, metadata.dpi),
    ), []


class Writer:
    """Each frame is a whole picture. libwebp's own animator would hold them all, and merge those that are alike."""

    def __init__(self, file: BinaryIO, frames: Frames, quality: int | None) -> None:
        self._file, self._plays, self._quality = file, frames.plays or 0, quality
        self._clock, self._ending = Clock(1000), b""

    def add(self, picture: Picture) -> list[str]:
        size = b"".join((side - 1).to_bytes(3, "little") for side in picture.size)
        if self._file.tell() == 0:
            self._start(picture, size)
        still, _ = encode(Picture(picture.pixels, Metadata(lossy=picture.metadata.lossy)), self._quality)
        parts = [_chunk(kind, bytes(body)) for kind, body in _chunks(memoryview(still)[12:]) if kind != b"VP8X"]
        ticks = min(self._clock.advance(picture.metadata.duration), 0xFFFFFF)
        self._file.write(_chunk(b"ANMF", b"".join([bytes(6), size, ticks.to_bytes(3, "little"), _NO_BLENDING, *parts])))
        return []

    def _start(self, picture: Picture, size: bytes) -> None:
        metadata = picture.metadata
        block = exif.with_dpi(metadata.exif, metadata.dpi)
        parts = {0x20: metadata.icc, 0x10: picture.channels == 4, 0x08: block, 0x04: metadata.xmp, 0x02: True}
        flags = sum(flag for flag, present in parts.items() if present)
        self._file.write(b"RIFF\0\0\0\0WEBP" + _chunk(b"VP8X", flags.to_bytes(4, "little") + size))
        self._file.write(_chunk(b"ICCP", metadata.icc) if metadata.icc else b"")
        self._file.write(_chunk(b"ANIM", bytes(4) + min(self._plays, 0xFFFF).to_bytes(2, "little")))
        self._ending = b"".join(
            _chunk(kind, body) for kind, body in ((b"EXIF", block), (b"XMP ", metadata.xmp)) if body
        )

    def finish(self) -> None:
        self._file.write(self._ending)
        length = self._file.tell() - 8
        self._file.seek(4)
        self._file.write(length.to_bytes(4, "little"))


def _chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """The type and body of each chunk that is whole."""
    at = 0
    while (end := at + 8 + int.from_bytes(data[at + 4 : at + 8], "little")) <= len(data):
        yield bytes(data[at : at + 4]), data[at + 8 : end]
        at = end + end % 2


def _chunk(kind: bytes, body: bytes) -> bytes:
    return kind + len(body).to_bytes(4, "little") + body + bytes(len(body) % 2)
