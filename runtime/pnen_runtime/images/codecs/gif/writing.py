"""Animated GIF, a frame at a time."""

import struct
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from ...formats import GIF
from ...picture import Frames, Picture
from ...records.timing import Clock
from .reading import CLEAR, LEAVE, PROFILE

_SHORTEST, _LONGEST = Fraction(2, 100), Fraction(0xFFFF, 100)
"""In seconds. Browsers show a shorter frame for a tenth."""


class Writer:
    """Each frame is a whole picture with its own palette. Pillow's animator would hold them all, and merge some."""

    def __init__(self, file: BinaryIO, frames: Frames, quality: int | None) -> None:
        self._file, self._plays, self._clock = file, frames.plays or 0, Clock(100)
        self._from_gif = frames.format is GIF

    def add(self, picture: Picture) -> list[str]:
        if self._file.tell() == 0:
            self._start(picture)
        image, options, losses = _indexed(picture)
        if picture.metadata.icc and not self._from_gif:
            losses.append("few viewers apply a GIF's colour profile; PNG or WebP would keep its colours")
        seconds = picture.metadata.duration or Fraction(0)
        if not self._from_gif and 0 < seconds < _SHORTEST:
            seconds = _SHORTEST
            losses.append("it was slowed to 50 frames a second, the most that browsers play a GIF at; use PNG or WebP")
        if seconds * 100 % 1 or seconds > _LONGEST:
            losses.append("frame times were rounded to GIF's hundredths of a second")
        duration = 10 * self._clock.advance(min(seconds, _LONGEST))
        self._file.writelines(GifImagePlugin.getdata(image, duration=duration, include_color_table=True, **options))
        return losses

    def _start(self, picture: Picture) -> None:
        self._file.write(b"GIF89a" + struct.pack("<HH", *picture.size) + b"\x70\0\0")
        if self._plays != 1:
            self._file.write(b"!\xff\x0bNETSCAPE2.0\3\1" + struct.pack("<Hx", min(max(self._plays - 1, 0), 0xFFFF)))
        if comment := picture.metadata.native.get("comment"):
            self._file.write(b"!\xfe" + _blocks(comment))
        if picture.metadata.icc:
            self._file.write(b"!\xff\x0b" + PROFILE + _blocks(picture.metadata.icc))

    def finish(self) -> None:
        self._file.write(b";")


def _blocks(data: bytes) -> bytes:
    parts = (data[at : at + 255] for at in range(0, len(data), 255))
    return b"".join(bytes([len(part)]) + part for part in parts) + b"\0"


def _indexed(picture: Picture) -> tuple[Image.Image, dict[str, Any], list[str]]:
    """Without dithering, which would put back the noise that the model took out, and make it crawl."""
    alpha, losses = picture.alpha, []
    shown = np.ones(picture.pixels.shape[:2], bool) if alpha is None else alpha[..., 0] >= 128
    room, indices, palette = 256 if alpha is None else 255, np.full(shown.shape, 255, np.uint8), []
    if shown.any():
        colours = Image.fromarray(picture.colours[shown][None])
        if colours.getcolors(room) is None:
            losses.append("each frame was reduced to GIF's 256 colours; PNG or WebP would keep them all")
        reduced = colours.quantize(room, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
        indices[shown], palette = np.asarray(reduced)[0], reduced.getpalette() or []
    image = Image.fromarray(indices)
    image.putpalette(bytes(palette).ljust(768, b"\0"))
    if alpha is None:
        return image, {"disposal": LEAVE}, losses
    if ((alpha > 0) & (alpha < 255)).any():
        losses.append("GIF holds no partial transparency, so it was rounded")
    return image, {"disposal": CLEAR, "transparency": 255}, losses
