"""Frames of planar YUV, as the engine takes them and as libpnen converts them.

swscale is either fast or exact, and its exact way would take a fifth of the time of a small model.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from av import VideoFrame
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange
from numpy.typing import NDArray

from ..frame import MATRICES, Frame

_MATRICES = {number: name for name, number in MATRICES.items()}
_SITINGS = {"left": "left", "center": "centre", "topleft": "top-left"}


def samples_of(plane: VideoPlane, dtype: Any, channels: int = 1) -> NDArray[Any]:
    return np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width * channels]


def is_known(format: str, matrix: int, height: int, fields: int) -> bool:
    """Whether there is a `view_of` such a frame. Each of two fields needs whole rows of chroma."""
    planar = re.fullmatch(r"yuvj?4(44|22|20)p((9|1[0-6])le)?", format)
    return bool(planar) and matrix in _MATRICES and (fields == 1 or height % (4 if "420" in format else 2) == 0)


def view_of(frame: VideoFrame, chroma_position: str) -> Frame:
    name = frame.format.name
    planes = [samples_of(plane, "<u2" if name.endswith("le") else "u1") for plane in frame.planes]
    levels = "full" if frame.color_range == ColorRange.JPEG or "j" in name else "limited"
    return Frame(planes, name.replace("j", ""), _MATRICES[frame.colorspace], levels, _SITINGS[chroma_position])


def to_rgb(frame: Frame, fields: int = 1) -> NDArray[Any]:
    pixels = np.empty((frame.height, frame.width, 3), frame.planes[0].dtype)
    for row, field in enumerate(_fields_of(frame, fields)):
        field.read_into(pixels[row::fields])
    return pixels


def overwrite(frame: Frame, result: Frame | NDArray[Any], fields: int) -> None:
    """With planes or RGB of its size."""
    coding = attrgetter("format", "matrix", "range")
    if isinstance(result, Frame) and coding(result) == coding(frame):
        for plane, new in zip(frame.planes, result.planes, strict=True):
            plane[...] = new
        return
    pixels = to_rgb(result) if isinstance(result, Frame) else result
    for row, field in enumerate(_fields_of(frame, fields)):
        field.overwrite(pixels[row::fields])


def _fields_of(frame: Frame, count: int) -> Iterator[Frame]:
    return (replace(frame, planes=[plane[row::count] for plane in frame.planes]) for row in range(count))
