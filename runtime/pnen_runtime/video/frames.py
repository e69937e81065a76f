"""Between a clip's frames and what a model takes: their planes as they are, or else an array of RGB."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from av import VideoFormat, VideoFrame
from av.video.frame import PictureType
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from numpy.typing import NDArray

from ..frame import Frame
from ..pixels.sizing import planes_of
from . import yuv
from .yuv import samples_of

Pixels = Frame | NDArray[Any]

_FAITHFUL = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
"""With swscale's default flags, a frame comes back from RGB a level darker."""

_RGB, _BT709, UNSPECIFIED, _BT470BG, _BT601 = 0, 1, 2, 5, 6  # AVColorSpace


@dataclass(frozen=True)
class Sampling:
    """What a pixel format holds."""

    bits: int
    alpha: bool
    chroma: tuple[int, int]
    """The pixels across and down that share a colour. Grey counts as 4:2:0, which every player shows."""

    @classmethod
    def of(cls, format: VideoFormat) -> Self:
        parts = format.components
        alpha = any(part.is_alpha for part in parts)
        grey = len(parts) - alpha == 1 and not format.has_palette
        chroma = (2, 2) if grey else (16 // format.chroma_width(16), 16 // format.chroma_height(16))
        return cls(max(8, *(part.bits for part in parts)), alpha, chroma)


def colour_coding(frame: VideoFrame) -> tuple[int, int]:
    """The matrix and the range for the result of `frame`, once that has been unpacked."""
    if frame.format.is_rgb or frame.format.has_palette or frame.colorspace == _RGB:
        return _BT709, ColorRange.MPEG
    full = frame.format.name.startswith(("yuvj", "gray")) and not frame.color_range
    return frame.colorspace, ColorRange.JPEG if full else frame.color_range


def has_own_colours(frame: VideoFrame) -> bool:
    """Whether its colours are known without assuming a matrix."""
    return frame.colorspace != UNSPECIFIED or frame.format.is_rgb or frame.format.has_palette


def assumed_matrix(width: int, height: int) -> int:
    """What players take for a clip of this size that names none."""
    return _BT709 if width >= 1280 or height > 576 else _BT601


def name_matrix(frame: VideoFrame) -> None:
    """Give a frame that names none the matrix that it is read with."""
    if frame.colorspace == UNSPECIFIED:
        frame.colorspace = assumed_matrix(frame.width, frame.height)


def is_assumed(matrix: int, width: int, height: int) -> bool:
    return (_BT601 if matrix == _BT470BG else matrix) == assumed_matrix(width, height)


class Unpacker:
    """Gives every frame at the size and depth of the first, less `crop`."""

    def __init__(self, first: VideoFrame, crop: tuple[int, ...] = (0, 0, 0, 0), chroma_position: str = "left") -> None:
        left, right, top, bottom = crop
        sane = left + right < first.width and top + bottom < first.height
        self._shown = np.s_[top : first.height - bottom, left : first.width - right] if sane else np.s_[:, :]
        sampling = Sampling.of(first.format)
        self._coding, self._is_cropped, self._position = _coding_of(first), any(crop), chroma_position
        self._size, self._dtype = (first.width, first.height), "<u2" if sampling.bits > 8 else "u1"
        # Planes, because swscale makes them three times as fast as interleaved pixels.
        self._format = ("gbrap" if sampling.alpha else "gbrp") + ("16le" if sampling.bits > 8 else "")
        self._scaler = VideoReformatter()

    def __call__(self, frame: VideoFrame, fields: int = 1, as_planes: bool = False) -> Pixels:
        """H×W×3 or H×W×4 pixels; or with `as_planes` a `Frame`, if that needs no change."""
        known = yuv.is_known(frame.format.name, frame.colorspace, frame.height, fields)
        if not known or _coding_of(frame)[:3] != self._coding[:3]:
            return self._by_swscale(frame)[self._shown]
        view = yuv.view_of(frame, self._position)
        if as_planes and fields == 1 and not self._is_cropped and _coding_of(frame) == self._coding:
            return replace(view, planes=[plane.copy() for plane in view.planes])  # its result will overwrite `frame`
        return yuv.to_rgb(view, fields)[self._shown]

    def _by_swscale(self, frame: VideoFrame) -> NDArray[Any]:
        planar = self._scaler.reformat(frame, *self._size, self._format, interpolation=_FAITHFUL, threads=1)
        green, blue, red, *alpha = (samples_of(plane, self._dtype) for plane in planar.planes)
        return np.stack([red, green, blue, *alpha]).transpose(1, 2, 0)


def _coding_of(frame: VideoFrame) -> tuple[object, ...]:
    return frame.width, frame.height, frame.format.name, frame.colorspace, frame.color_range


class Packer:
    """Makes frames for an encoder."""

    def __init__(self, format: str, matrix: int, range: int, chroma_position: str = "left") -> None:
        self._format, self._matrix, self._range, self._position = format, matrix, range, chroma_position
        self._cloner, self._scaler = VideoReformatter(), VideoReformatter()

    def __call__(self, result: Pixels, original: VideoFrame, fields: int = 1) -> VideoFrame:
        """`original` is spoiled."""
        height, width, *channels = planes_of(result)[0].shape
        original.pict_type = PictureType.NONE  # or the encoder would follow it
        if channels != [4] and yuv.is_known(self._format, self._matrix, height, fields):
            frame = self._like(original, width, height, self._format)
            yuv.overwrite(yuv.view_of(frame, self._position), result, fields)
            return frame
        pixels = yuv.to_rgb(result) if isinstance(result, Frame) else result
        kind = pixels.itemsize, pixels.shape[2]
        layout = {(1, 3): "rgb24", (1, 4): "rgba", (2, 3): "rgb48le", (2, 4): "rgba64le"}[kind]
        frame = self._like(original, width, height, layout)
        samples_of(frame.planes[0], pixels.dtype, pixels.shape[2])[...] = pixels.reshape(height, -1)
        return self._scaler.reformat(frame, format=self._format, interpolation=_FAITHFUL, threads=1)

    def _like(self, original: VideoFrame, width: int, height: int, format: str) -> VideoFrame:
        """Only a converted frame inherits what PyAV cannot set: where the chroma samples sit, and closed captions."""
        frame = self._cloner.reformat(original, width, height, format, interpolation=Interpolation.POINT, threads=1)
        frame.make_writable()  # the decoder may still predict from it
        frame.colorspace, frame.color_range = self._matrix, self._range
        return frame
