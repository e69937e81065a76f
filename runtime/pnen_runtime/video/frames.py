"""Between a clip's frames and the RGB arrays that a model takes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from av import VideoFormat, VideoFrame
from av.video.frame import PictureType
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from numpy.typing import NDArray

from . import yuv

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


def samples_of(plane: VideoPlane, dtype: Any, channels: int = 1) -> NDArray[Any]:
    return np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width * channels]


class Unpacker:
    """Gives every frame as H×W×3 or H×W×4 pixels of the size and depth of the first, less `crop`."""

    def __init__(self, first: VideoFrame, crop: tuple[int, ...] = (0, 0, 0, 0)) -> None:
        left, right, top, bottom = crop
        sane = left + right < first.width and top + bottom < first.height
        self._shown = np.s_[top : first.height - bottom, left : first.width - right] if sane else np.s_[:, :]
        sampling = Sampling.of(first.format)
        self._size, self._dtype = (first.width, first.height), "<u2" if sampling.bits > 8 else "u1"
        # Planes, because swscale makes them three times as fast as interleaved pixels.
        self._format = ("gbrap" if sampling.alpha else "gbrp") + ("16le" if sampling.bits > 8 else "")
        self._scaler = VideoReformatter()

    def __call__(self, frame: VideoFrame) -> NDArray[Any]:
        return self._whole(frame)[self._shown]

    def _whole(self, frame: VideoFrame) -> NDArray[Any]:
        if (self._format, *self._size) == ("gbrp", frame.width, frame.height) and yuv.is_usual(frame):
            return yuv.to_rgb(frame)
        planar = self._scaler.reformat(frame, *self._size, self._format, interpolation=_FAITHFUL, threads=1)
        green, blue, red, *alpha = (samples_of(plane, self._dtype) for plane in planar.planes)
        return np.stack([red, green, blue, *alpha]).transpose(1, 2, 0)


class Packer:
    """Makes frames for an encoder."""

    def __init__(self, format: str, matrix: int, range: int) -> None:
        self._format, self._matrix, self._range = format, matrix, range
        self._cloner, self._scaler = VideoReformatter(), VideoReformatter()

    def __call__(self, pixels: NDArray[Any], original: VideoFrame) -> VideoFrame:
        """`original` is spoiled."""
        height, width, channels = pixels.shape
        original.pict_type = PictureType.NONE  # or the encoder would follow it
        coding = (original.format.name, original.colorspace, original.color_range)
        fits = (pixels.shape, pixels.dtype) == ((original.height, original.width, 3), np.uint8)
        if fits and coding == (self._format, self._matrix, self._range) and yuv.is_usual(original):
            yuv.overwrite(original, pixels)
            return original
        layout = {(1, 3): "rgb24", (1, 4): "rgba", (2, 3): "rgb48le", (2, 4): "rgba64le"}[pixels.itemsize, channels]
        # Only a converted frame inherits what PyAV cannot set: where the chroma samples sit, and closed captions.
        frame = self._cloner.reformat(original, width, height, layout, interpolation=Interpolation.POINT, threads=1)
        frame.make_writable()
        samples_of(frame.planes[0], f"<u{pixels.itemsize}", channels)[...] = pixels.reshape(height, -1)
        frame.colorspace, frame.color_range = self._matrix, self._range
        return self._scaler.reformat(frame, format=self._format, interpolation=_FAITHFUL, threads=1)
