"""Writing YUV4MPEG2: a line of text, then the planes of each frame. Through PyAV it would lose its pixel aspect."""

from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np
from av.video.reformatter import ColorRange

from ..errors import PnenError
from . import tags
from .frames import Sampling, is_assumed
from .losses import FIRST_FIELDS
from .pyav import fraction
from .reading import Clip
from .stretch import frames_in
from .tracks import is_structure, name_of

_CHROMA_POSITIONS = {"center": "420jpeg", "topleft": "420paldv", "left": "420mpeg2"}
_IN_STEP = 0.04
"""A frame that is no further from its time, in seconds, is not seen as late or early."""
_LONGEST_PAUSE = 3600


class Y4MWriter:
    """Y4M has one frame rate, so a frame is repeated for as long as it shows."""

    disproved = ()

    def __init__(self, file: BinaryIO, clip: Clip, size: tuple[int, int], losses: list[str]) -> None:
        self._file, self._clip, self._size, self._rate = file, clip, size, _steady_rate(clip)
        self.notices = dict.fromkeys([*losses, *self._without_a_place(clip.first, clip.matrix)])
        self._frames, self._last, self._first_stamp, self._end = 0, b"", 0, 0
        kind, aspect = nearest_format(Sampling.of(clip.first.format))[1], fraction(clip.video.sample_aspect_ratio)
        words = [
            f"YUV4MPEG2 W{size[0]} H{size[1]} F{_ratio(self._rate)} I{FIRST_FIELDS.get(clip.field_order, 'p')[0]}",
            f"A{_ratio(aspect) if aspect else '0:0'}",
            f"C{_CHROMA_POSITIONS[clip.chroma_position] if kind == '420' else kind}",
            *([f"XCOLORRANGE={'FULL' if clip.levels == ColorRange.JPEG else 'LIMITED'}"] if clip.levels else []),
        ]
        file.write(" ".join(words).encode() + b"\n")

    def write(self, stamp: int, duration: int, planes: bytes) -> None:
        self._first_stamp = self._first_stamp if self._frames else stamp
        self._hold_until(stamp)
        self._last, self._end = planes, stamp + duration
        self._repeat()

    def finish(self) -> None:
        self._hold_until(self._end)

    def _hold_until(self, stamp: int) -> None:
        due = (stamp - self._first_stamp) * self._clip.time_base
        if (ahead := self._frames / self._rate - due) < -_LONGEST_PAUSE:
            raise PnenError(f"{self._clip.source} pauses for {round(-ahead / 60)} minutes, too long to write as Y4M")
        if ahead > _IN_STEP + 1 / self._rate:
            self.notices["Y4M has one frame rate, so the frames lose their uneven times"] = None
        while self._frames < round(due * self._rate):
            self.notices["Y4M has one frame rate, so a frame is repeated for as long as it shows"] = None
            self._repeat()

    def _repeat(self) -> None:
        self._file.write(b"FRAME\n")
        self._file.write(self._last)
        self._file.flush()
        self._frames += 1

    def _without_a_place(self, first: av.VideoFrame, matrix: int) -> list[str]:
        container = self._clip.container
        lost = [name_of(each) for each in container.streams if each is not self._clip.video and not is_structure(each)]
        lost += ["the tags"] * bool(tags.labels_of(container))
        lost += ["the rotation"] * (first.side_data.get("DISPLAYMATRIX") is not None)
        lost += ["the name of the colour matrix"] * (not is_assumed(matrix, *self._size))
        lost += ["the name of the transfer function"] * (first.color_trc in (16, 18))  # HDR's two
        return [f"Y4M holds only pictures, and leaves out {', '.join(lost)}"] if lost else []


def _steady_rate(clip: Clip) -> Fraction:
    """The clip's own, unless another one is needed to show each frame at its time."""
    times = frames_in(clip.times, clip.stretch).clip(clip.origin or -np.inf)
    if len(times) < 2 or not all(run.all_stamped for run in clip.survey.tracks[clip.video.index].runs):
        return clip.rate
    times, count = times - times[0], np.arange(len(times))

    def error(rate: Fraction) -> float:
        slots = np.maximum.accumulate(np.round(times * float(rate)) - count) + count
        return max(float(np.abs(slots / float(rate) - times).max()), _IN_STEP)

    usual = Fraction(1 / np.median(np.diff(times))).limit_denominator(1001)
    return min(filter(None, [clip.rate, usual, *map(Fraction, (25, 30, 60, 120))]), key=error)


def nearest_format(source: Sampling) -> tuple[str, str]:
    """A pixel format by FFmpeg's name, and by Y4M's. It has alpha only at 8 bits."""
    if source.alpha:
        return "yuva444p", "444alpha"
    chroma = "444" if source.chroma[0] == 1 else "422" if source.chroma[1] == 1 else "420"
    bits = next((bits for bits in (8, 10, 12) if bits >= source.bits), 16)
    return (f"yuv{chroma}p", chroma) if bits == 8 else (f"yuv{chroma}p{bits}le", f"{chroma}p{bits}")


def _ratio(value: Fraction) -> str:
    return f"{value.numerator}:{value.denominator}"
