"""Animated PNG, a frame at a time and at full depth."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ....pixels.conversion import from_float, to_float
from ...picture import Frames, Metadata, Picture
from . import strips
from .chunks import SIGNATURE, Chunk, chunk, decoded, split
from .metadata import metadata_chunks

_CONTROL = struct.Struct(">5I2H2B")
_CLEAR, _RESTORE, _OVER = 1, 2, 1


def read(file: BinaryIO, metadata: Metadata) -> Iterator[Picture]:
    """The frames as they show, after the still picture if that is not one of them."""
    chunks = list(split(file.read()))
    header, tables = bytes(chunks[0][1]), {kind: body for kind, body in chunks if kind in (b"PLTE", b"tRNS")}
    size, canvas = struct.unpack_from(">II", header), None
    parts = _parts(chunks)
    controls = [_CONTROL.unpack(control) for control, _ in parts if control]
    # A bare canvas is transparent, even in a file without an alpha channel.
    bared = [True, *(each[7] == _CLEAR or (each[7] == _RESTORE and each is controls[0]) for each in controls)]
    shows_canvas = any(bare and each[1:3] != size for bare, each in zip(bared, controls, strict=False))
    for control, data in parts:
        _, width, height, left, top, delay, rate, disposal, blending = (
            _CONTROL.unpack(control) if control else (0, *size, 0, 0, 0, 0, 0, 0)
        )
        if left + width > size[0] or top + height > size[1]:
            raise ValueError("a frame lies outside the picture")
        own_header = memoryview(struct.pack(">II", width, height) + header[8:])
        pixels = np.atleast_3d(decoded([(b"IHDR", own_header), *tables.items(), *data]))
        if pixels.shape[2] % 2 and shows_canvas:
            pixels = np.dstack([pixels, np.full_like(pixels[..., 0], np.iinfo(pixels.dtype).max)])
        if not control:
            yield Picture(_plain(pixels), metadata)
            continue
        canvas = np.zeros((size[1], size[0], pixels.shape[2]), pixels.dtype) if canvas is None else canvas
        area = canvas[top : top + height, left : left + width]
        earlier = area.copy() if disposal == _RESTORE else 0
        area[...] = _over(pixels, area) if blending == _OVER and pixels.shape[2] % 2 == 0 else pixels
        yield Picture(_plain(canvas.copy()), replace(metadata, duration=Fraction(delay, rate or 100)))
        if disposal in (_CLEAR, _RESTORE):
            area[...] = earlier


def _parts(chunks: list[Chunk]) -> list[tuple[bytes, list[Chunk]]]:
    """Each picture's control chunk, which the still one lacks, and its data."""
    parts: list[tuple[bytes, list[Chunk]]] = []
    for kind, body in chunks:
        if kind == b"fcTL" or (kind == b"IDAT" and not parts):
            parts.append((bytes(body) if kind == b"fcTL" else b"", []))
        if kind in (b"IDAT", b"fdAT"):
            parts[-1][1].append((b"IDAT", body if kind == b"IDAT" else body[4:]))
    return parts


def _plain(pixels: NDArray[Any]) -> NDArray[Any]:
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def _over(upper: NDArray[Any], lower: NDArray[Any]) -> NDArray[Any]:
    top, bottom = to_float(upper), to_float(lower)
    through = bottom[..., -1:] * (1 - top[..., -1:])
    alpha = top[..., -1:] + through
    colours = (top[..., :-1] * top[..., -1:] + bottom[..., :-1] * through) / np.maximum(alpha, 1e-12)
    return from_float(np.dstack([colours, alpha]), upper.dtype)


class Writer:
    """Each frame is a whole picture that replaces the last."""

    def __init__(self, file: BinaryIO, frames: Frames, quality: int | None) -> None:
        self._file, self._frames, self._sequence = file, frames, 0
        self._header = b""

    def add(self, picture: Picture) -> list[str]:
        header, data = strips.header(picture.pixels), b"".join(strips.compressed(picture.pixels))
        first = not self._header
        if first:
            self._header, frames = header, self._frames
            control = struct.pack(">II", frames.count - frames.poster, frames.plays or 0)
            chunks = [(b"IHDR", self._header), (b"acTL", control), *metadata_chunks(picture.metadata)]
            self._file.write(SIGNATURE + b"".join(chunk(kind, body) for kind, body in chunks))
        elif header != self._header:
            raise ValueError("the frames differ in size or type")
        if (seconds := picture.metadata.duration) is not None:
            seconds = min(seconds, Fraction(0xFFFF))
            seconds = seconds.limit_denominator(int(0xFFFF / max(seconds, Fraction(1))))
            self._numbered(b"fcTL", _CONTROL.pack(0, *picture.size, 0, 0, *seconds.as_integer_ratio(), 0, 0)[4:])
        if first:
            self._file.write(chunk(b"IDAT", data))
        else:
            self._numbered(b"fdAT", data)
        return []

    def _numbered(self, kind: bytes, body: bytes) -> None:
        self._file.write(chunk(kind, self._sequence.to_bytes(4) + body))
        self._sequence += 1

    def finish(self) -> None:
        self._file.write(chunk(b"IEND", b""))
