"""Writing YUV4MPEG2: a line of text, then the planes of each frame. Through PyAV it would lose its pixel aspect."""

from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np
from av.video.reformatter import ColorRange
from numpy.typing import NDArray

from ..errors import PnenError, first_line
from . import tags
from .frames import Packer, Sampling, colour_coding, is_assumed, samples_of
from .losses import FIRST_FIELDS, frame_losses, sampling_losses
from .opening import chroma_position_of
from .pyav import fraction
from .reading import Clip, Step
from .tracks import is_structure, name_of

_CHROMA_POSITIONS = {"center": "420jpeg", "topleft": "420paldv", "left": "420mpeg2"}


class Y4MWriter:
    def __init__(self, name: str, file: BinaryIO, clip: Clip) -> None:
        self._name, self._file, self._clip = name, file, clip
        self.notices: dict[str, None] = {}
        self.size = (0, 0)
        self._frames, self._first_time, self._interlaced = 0, 0.0, False

    def write(self, step: Step) -> None:
        if step.picture is None:
            return
        original, pixels = step.picture
        header = b"" if self._frames else self._start(original, pixels)
        self.notices |= dict.fromkeys(frame_losses(original, self._clip, "Y4M", False, self._interlaced))
        if abs((original.time - self._first_time) * self._clip.rate - self._frames) > 1:
            self.notices["Y4M has one frame rate, so the frames lose their uneven times"] = None
        frame, self._frames = self._pack(pixels, original), self._frames + 1
        dtype = "<u2" if Sampling.of(frame.format).bits > 8 else "u1"
        planes = [np.ascontiguousarray(samples_of(plane, dtype)).data for plane in frame.planes]
        try:
            self._file.write(b"".join([header, b"FRAME\n", *planes]))
            self._file.flush()
        except OSError as error:
            raise PnenError(f"cannot write {self._name}: {first_line(error)}") from error

    def _start(self, first: av.VideoFrame, pixels: NDArray[Any]) -> bytes:
        clip, (matrix, levels) = self._clip, colour_coding(first)
        self.size, self._first_time = (pixels.shape[1], pixels.shape[0]), first.time
        format, kind = _nearest(Sampling.of(first.format))
        self._pack = Packer(format, matrix, levels)
        field = FIRST_FIELDS.get(clip.field_order) if self.size[1] == clip.height else None
        self._interlaced = field is not None
        self.notices |= dict.fromkeys([*sampling_losses(first, format, "Y4M"), *self._without_a_place(first, matrix)])
        aspect = fraction(clip.video.sample_aspect_ratio)
        words = [
            f"YUV4MPEG2 W{self.size[0]} H{self.size[1]} F{_ratio(clip.rate)} I{(field or 'progressive')[0]}",
            f"A{_ratio(aspect) if aspect else '0:0'}",
            f"C{_CHROMA_POSITIONS[chroma_position_of(clip.description)] if kind == '420' else kind}",
            *([f"XCOLORRANGE={'FULL' if levels == ColorRange.JPEG else 'LIMITED'}"] if levels else []),
        ]
        return " ".join(words).encode() + b"\n"

    def _without_a_place(self, first: av.VideoFrame, matrix: int) -> list[str]:
        container = self._clip.container
        lost = [name_of(each) for each in container.streams if each is not self._clip.video and not is_structure(each)]
        lost += ["the tags"] * bool(tags.labels_of(container))
        lost += ["the rotation"] * (first.side_data.get("DISPLAYMATRIX") is not None)
        lost += ["the name of the colour matrix"] * (not is_assumed(matrix, *self.size))
        lost += ["the name of the transfer function"] * (first.color_trc in (16, 18))  # HDR's two
        return [f"Y4M holds only pictures, and leaves out {', '.join(lost)}"] if lost else []


def _nearest(source: Sampling) -> tuple[str, str]:
    """A pixel format by FFmpeg's name, and by Y4M's. It has alpha only at 8 bits."""
    if source.alpha:
        return "yuva444p", "444alpha"
    chroma = "444" if source.chroma[0] == 1 else "422" if source.chroma[1] == 1 else "420"
    bits = next((bits for bits in (8, 10, 12) if bits >= source.bits), 16)
    return (f"yuv{chroma}p", chroma) if bits == 8 else (f"yuv{chroma}p{bits}le", f"{chroma}p{bits}")


def _ratio(value: Fraction) -> str:
    return f"{value.numerator}:{value.denominator}"
