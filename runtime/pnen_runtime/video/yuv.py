"""The usual kind of frame, 8-bit 4:2:0, through libpnen's loops.

swscale is either fast or exact, and its exact way would take a fifth of the time of a small model.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from av import VideoFrame
from av.video.reformatter import ColorRange
from numpy.typing import NDArray

from ..pixels.planes import native_loops, rows_of

_BT601 = (0.299, 0.114)
_RED_AND_BLUE = {1: (0.2126, 0.0722), 5: _BT601, 6: _BT601, 9: (0.2627, 0.0593)}
"""Their shares of the luma, by the matrix's number in ITU-T H.273."""


def is_usual(frame: VideoFrame) -> bool:
    """Whether the two functions below take it."""
    even = frame.width % 2 == frame.height % 2 == 0
    known = frame.format.name == "yuv420p" and not frame.interlaced_frame and frame.colorspace in _RED_AND_BLUE
    return even and known and bool((loops := native_loops()) and loops.pnen_yuv_is_fast())


def to_rgb(frame: VideoFrame) -> NDArray[np.uint8]:
    pixels = np.empty((frame.height, frame.width, 3), np.uint8)
    _convert("pnen_yuv_to_rgb", pixels, frame, _matrices(frame.colorspace, frame.color_range)[1])
    return pixels


def overwrite(frame: VideoFrame, pixels: NDArray[np.uint8]) -> None:
    """Replace the picture of `frame` by RGB of its size."""
    frame.make_writable()  # the decoder may still predict from it
    _convert("pnen_rgb_to_yuv", np.ascontiguousarray(pixels), frame, _matrices(frame.colorspace, frame.color_range)[0])


@cache
def _matrices(matrix: int, levels: int) -> Sequence[NDArray[np.float32]]:
    """From RGB to YUV and back, on samples in [0, 1] with a 1 appended."""
    red, blue = _RED_AND_BLUE[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    black, white, swing = (0, 255, 255) if levels == ColorRange.JPEG else (16, 235, 224)
    u, v = ((np.eye(3)[channel] - luma) / (2 - 2 * luma[channel]) * swing for channel in (2, 0))
    forward = np.array([[*luma * (white - black), black], [*u, 128], [*v, 128], [0, 0, 0, 255]]) / 255
    # Inverted by hand: BLAS ends the process if it finds no memory for its buffer.
    rows = forward[:3, :3]
    inverse = np.cross(rows[[1, 2, 0]], rows[[2, 0, 1]]).T
    inverse /= (rows[0] * inverse[:, 0]).sum()
    backward = np.vstack([np.column_stack([inverse, -(inverse * forward[:3, 3]).sum(1)]), forward[3]])
    return [np.ascontiguousarray(each, np.float32) for each in (forward, backward)]


def _convert(function: str, pixels: NDArray[np.uint8], frame: VideoFrame, matrix: NDArray[np.float32]) -> None:
    if (pixels.shape, pixels.dtype) != ((frame.height, frame.width, 3), np.uint8):
        raise ValueError(f"{pixels.dtype} pixels of shape {pixels.shape} do not fit {frame}")
    planes: list[Any] = [np.frombuffer(memoryview(p), np.uint8).reshape(p.height, -1) for p in frame.planes]
    scratch, size = np.empty(8 * frame.width, np.float32), map(ctypes.c_size_t, pixels.shape[:2])
    getattr(native_loops(), function)(rows_of([pixels, *planes]), *size, matrix.ctypes, scratch.ctypes)
