"""Pillow decodes each frame. They are laid together here, since it loses transparency that starts after the first."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import BinaryIO

import numpy as np
from PIL import GifImagePlugin

from ...limits import check_header
from ...picture import Frames, Metadata, Picture
from .. import pillow

LEAVE, CLEAR, RESTORE = 1, 2, 3
"""What a viewer does with a frame before it draws the next."""
PROFILE = b"ICCRGBG1012"
"""The name of the extension that holds a colour profile."""
_XMP, _XMP_TRAILER = b"XMP DataXMP", b"\1\xff\xfe"
_SCREEN_BYTES = 13
_CONTROL, _COMMENT, _APPLICATION = 0xF9, 0xFE, 0xFF


@dataclass(frozen=True)
class _Frame:
    box: tuple[int, int, int, int]
    """Left, top, width and height."""
    body: memoryview
    """Its flags, palette and pixels."""
    disposal: int
    delay: int
    transparent: int | None


@dataclass
class _Parsed:
    head: bytes
    frames: list[_Frame] = field(default_factory=list)
    plays: int = 1
    comments: list[bytes] = field(default_factory=list)
    icc: bytes | None = None
    xmp: bytes | None = None
    ends: bool = False


def decode(file: BinaryIO, max_pixels: int) -> Picture | Frames:
    gif = _parse(file.read())
    boxes = [(0, 0, *struct.unpack_from("<HH", gif.head, 6)), *(frame.box for frame in gif.frames)]
    width, height = max(box[0] + box[2] for box in boxes), max(box[1] + box[3] for box in boxes)
    check_header(width, height, max_pixels)
    if (count := len(gif.frames)) > 1:
        return Frames(count, lambda _: _shown(gif, width, height), gif.plays, pixels=count * width * height)
    if not count:
        raise ValueError("the file is truncated")
    (frame,) = gif.frames
    control = b"" if frame.transparent is None else b"!\xf9\4\1\0\0%c\0" % frame.transparent
    alone = b"".join([gif.head, control, b",", struct.pack("<4H", *frame.box), frame.body, b";"])
    return pillow.load(GifImagePlugin.GifImageFile(io.BytesIO(alone)), **vars(_metadata(gif)))


def _metadata(gif: _Parsed) -> Metadata:
    aspect = (64, gif.head[12] + 15) if gif.head[12] else None
    return Metadata(icc=gif.icc, xmp=gif.xmp, aspect=aspect, native={"comment": b"".join(gif.comments)})


def is_animated(file: BinaryIO) -> bool:
    return len(_parse(file.read()).frames) > 1


def _parse(data: bytes) -> _Parsed:
    def table(flags: int) -> int:
        return 3 << ((flags & 7) + 1) if flags & 0x80 else 0

    def blocks(at: int) -> tuple[list[bytes], int]:
        parts = []
        while at < len(data) and data[at]:
            parts.append(data[at + 1 : at + 1 + data[at]])
            at += 1 + data[at]
        if at > len(data):
            raise ValueError("the file is truncated")
        return parts, at + 1

    at, control = _SCREEN_BYTES + table(data[10]), b""
    gif = _Parsed(data[:at])
    while at < len(data) and not gif.ends:
        kind, at = data[at : at + 1], at + 1
        gif.ends = kind == b";"
        if kind == b"!":
            start, label, (parts, at) = at + 1, data[at], blocks(at + 1)
            body = b"".join(parts)
            control = body[:4] if label == _CONTROL else control
            name = body[: len(PROFILE)] if label == _APPLICATION else None
            if label == _COMMENT:
                gif.comments.append(body)
            elif name == PROFILE:
                gif.icc = body[len(PROFILE) :] or None
            elif name == _XMP:  # plain text, with a trailer that leads any walk over blocks to its end
                gif.xmp = data[start + 1 + len(_XMP) : at].partition(_XMP_TRAILER)[0]
            elif name in (b"NETSCAPE2.0", b"ANIMEXTS1.0") and body[11:12] == b"\1":
                repeats = int.from_bytes(body[12:14], "little")
                gif.plays = repeats and repeats + 1
        elif kind == b",":
            start, (_, at) = at, blocks(at + 10 + table(data[at + 8]))
            flags, delay, index = struct.unpack("<BHB", control.ljust(4, b"\0"))
            place, pixels = struct.unpack_from("<4H", data, start), memoryview(data)[start + 8 : at]
            gif.frames.append(_Frame(place, pixels, flags >> 2 & 7, delay, index if flags & 1 else None))
            control = b""
    if control and not gif.ends:  # it announces a frame
        raise ValueError("the file is truncated")
    return gif


def _shown(gif: _Parsed, width: int, height: int) -> Iterator[Picture]:
    first, *_ = frames = gif.frames
    bares = first.box != (0, 0, width, height) or any(frame.disposal in (CLEAR, RESTORE) for frame in frames[:-1])
    alpha = any(frame.transparent is not None for frame in (frames if bares else frames[:1]))
    backdrop = [0] * 4 if alpha else list(gif.head[_SCREEN_BYTES + 3 * gif.head[11] :][:3].ljust(3, b"\0"))
    canvas = np.full((height, width, len(backdrop)), backdrop, np.uint8)
    losses = () if gif.ends else ("the file does not end as a GIF should, so it may have lost frames",)
    metadata = replace(_metadata(gif), losses=losses)
    for frame in frames:
        left, top, across, down = frame.box
        area = canvas[top : top + down, left : left + across]
        afterwards = area.copy() if frame.disposal == RESTORE else backdrop
        if area.size:
            size = struct.pack("<HH", across, down)
            alone = b"".join([gif.head[:6], size, gif.head[10:], b",\0\0\0\0", size, frame.body, b";"])
            image = GifImagePlugin.GifImageFile(io.BytesIO(alone))
            drawn = True if frame.transparent is None else np.asarray(image)[..., None] != frame.transparent
            np.copyto(area, np.asarray(image.convert("RGBA" if alpha else "RGB")), where=drawn)
        yield Picture(canvas.copy(), replace(metadata, duration=Fraction(frame.delay, 100)))
        if frame.disposal in (CLEAR, RESTORE):
            area[...] = afterwards
