"""The usual kind of frame, 8-bit 4:2:0, through libpnen's loops.

swscale is either fast or exact, and its exact way would take a fifth of the time of a small model.
"""

import numpy as np
from av import VideoFrame
from av.video.reformatter import ColorRange
from numpy.typing import NDArray

from ..frame import MATRICES, Frame

_MATRICES = {number: name for name, number in MATRICES.items()}


def is_usual(frame: VideoFrame) -> bool:
    """Whether the two functions below take it."""
    return frame.format.name == "yuv420p" and frame.colorspace in _MATRICES


def _view(frame: VideoFrame) -> Frame:
    planes = [np.frombuffer(memoryview(p), np.uint8).reshape(p.height, -1)[:, : p.width] for p in frame.planes]
    levels = "full" if frame.color_range == ColorRange.JPEG else "limited"
    return Frame(planes, frame.format.name, _MATRICES[frame.colorspace], levels)


def to_rgb(frame: VideoFrame) -> NDArray[np.uint8]:
    return _view(frame).read_into(np.empty((frame.height, frame.width, 3), np.uint8))


def overwrite(frame: VideoFrame, pixels: NDArray[np.uint8]) -> None:
    """Replace the picture of `frame` by RGB of its size."""
    frame.make_writable()  # the decoder may still predict from it
    _view(frame).overwrite(pixels)
