"""A frame of video as decoders give it: planes of YUV, grey or RGB, of any depth."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .arrays import SAMPLES, addressable, as_array, is_writable, pictures_of

MATRICES = {"bt709": 1, "fcc": 4, "bt470bg": 5, "bt601": 6, "smpte240m": 7, "bt2020": 9}
"""With their numbers in ITU-T H.273."""
_RANGES, _SITINGS = (None, "limited", "full"), ("left", "centre", "top-left")
_FAMILIES = {
    "gray": (libpnen.GREY, ()),
    "rgbp": (libpnen.RGB, ((1, 1), (1, 1))),
    "yuv444p": (libpnen.YUV444, ((1, 1), (1, 1))),
    "yuv422p": (libpnen.YUV422, ((1, 2), (1, 2))),
    "yuv420p": (libpnen.YUV420, ((2, 2), (2, 2))),
    "nv12": (libpnen.NV12, ((2, 2),)),
    "p0": (libpnen.P010, ((2, 2),)),
}
"""libpnen's format, and for each plane after the first how many rows and columns share a sample."""


class _Layout(NamedTuple):
    format: int
    divisors: tuple[tuple[int, int], ...]
    dtype: np.dtype[Any]
    bits: int

    def shapes(self, height: int, width: int) -> list[tuple[int, ...]]:
        pairs = (2,) if len(self.divisors) == 1 else ()
        return [(height, width), *((-(-height // down), -(-width // across), *pairs) for down, across in self.divisors)]


@cache
def _layout_of(name: str) -> _Layout:
    pattern = r"(gray|rgbp|yuv4(?:44|22|20)p)(?:(9|1[0-6]|f32)(?:le)?)?|(nv12)|(p0)(1[026])(?:le)?"
    if not (found := re.fullmatch(pattern, "yuv420p" if name.lower() == "i420" else name.lower())):
        raise ValueError(
            f"the format must be nv12, p010, p012, p016, or one of yuv420p, yuv422p, yuv444p, gray and rgbp, with 9 to "
            f"16 or f32 after it for more than 8 bits; got {name!r}"
        )
    family, depth = found[1] or found[3] or found[4], found[2] or found[5] or "8"
    dtype = np.dtype({"8": np.uint8, "f32": np.float32}.get(depth, np.uint16))
    return _Layout(*_FAMILIES[family], dtype, int(depth.removeprefix("f")))


@dataclass(frozen=True, eq=False)
class Frame:
    """`planes` are H×W arrays with any strides, in a `format` such as "yuv420p10" or "nv12".

    The second plane of nv12 and p010 is H/2 × W/2 × 2, or H/2 × W. `range` is "limited" for YUV in integers and else
    "full", unless you say.
    """

    planes: Sequence[NDArray[Any]]
    format: str
    matrix: str = "bt709"
    range: str | None = None
    siting: str = "left"

    def __post_init__(self) -> None:
        layout, planes = _layout_of(self.format), [as_array(plane) for plane in self.planes]
        for name, known in (("matrix", MATRICES), ("range", _RANGES), ("siting", _SITINGS)):
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be one of {', '.join(filter(None, known))}, got {getattr(self, name)!r}")
        if len(planes) != 1 + len(layout.divisors) or planes[0].ndim != 2 or not planes[0].size:
            shapes = ", ".join(str(plane.shape) for plane in planes)
            raise ValueError(
                f"{self.format} has {1 + len(layout.divisors)} planes, the first H×W; got {shapes or 'none'}"
            )
        for index, shape in enumerate(layout.shapes(*planes[0].shape)):
            if shape[2:] and planes[index].shape == (shape[0], 2 * shape[1]):
                planes[index] = planes[index].reshape(shape)
            if (plane := planes[index]).shape != shape or plane.dtype != layout.dtype:
                raise ValueError(
                    f"plane {index} of {self.format} must be {layout.dtype} "
                    f"of shape {shape}, got {plane.dtype} of shape {plane.shape}"
                )
        object.__setattr__(self, "planes", tuple(planes))

    @classmethod
    def from_buffer(cls, data: Any, width: int, height: int, format: str, **colours: Any) -> Self:
        """A view of planes that follow each other with no gaps, as in ffmpeg's rawvideo."""
        layout = _layout_of(format)
        shapes, content = layout.shapes(height, width), np.frombuffer(data, np.uint8)
        ends = np.cumsum([np.prod(shape) * layout.dtype.itemsize for shape in shapes])
        if content.size != ends[-1]:
            raise ValueError(f"a {width}×{height} frame of {format} has {ends[-1]} bytes, got {content.size}")
        parts = zip(np.split(content, ends[:-1]), shapes, strict=True)
        return cls([part.view(layout.dtype).reshape(shape) for part, shape in parts], format, **colours)

    def tobytes(self) -> bytes:
        return b"".join(plane.tobytes() for plane in self.planes)

    @property
    def height(self) -> int:
        return self.planes[0].shape[0]

    @property
    def width(self) -> int:
        return self.planes[0].shape[1]

    def empty_like(self, scale: int = 1) -> Self:
        layout = _layout_of(self.format)
        shapes = layout.shapes(self.height * scale, self.width * scale)
        return replace(self, planes=[np.empty(shape, layout.dtype) for shape in shapes])

    def read_into(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Fill and return an H×W×3 array of RGB, or H×W×1 for grey, of uint8, uint16 or float32."""
        if not is_writable(pixels):
            raise ValueError("the pixels cannot be written")
        source = self.addressable()
        libpnen.check(libpnen.convert(source.as_picture(), pictures_of(pixels[None])))
        return pixels

    def overwrite(self, pixels: NDArray[Any]) -> None:
        """The other way."""
        batch = addressable(pixels[None])
        with self.written() as target:
            libpnen.check(libpnen.convert(pictures_of(batch), target))

    def addressable(self) -> Self:
        """Itself, or a copy if libpnen cannot read its planes where they lie."""
        if all(p.flags.aligned and all(p.strides) and p.strides[2:] in ((), (p.itemsize,)) for p in self.planes):
            return self
        return replace(self, planes=[plane.copy() for plane in self.planes])

    @contextmanager
    def written(self) -> Iterator[bytes]:
        """A `pnen_picture` to write to, whose content the planes have afterwards."""
        if not all(map(is_writable, self.planes)):
            raise ValueError("the result needs a Frame whose planes can be written")
        yield (target := self.addressable()).as_picture()
        if target is not self:
            for plane, new in zip(self.planes, target.planes, strict=True):
                plane[...] = new

    def as_picture(self) -> bytes:
        """The `pnen_picture` for an addressable frame, which must outlive it."""
        layout, absent = _layout_of(self.format), [0] * (4 - len(self.planes))
        columns = zip(*((plane.ctypes.data, *plane.strides[:2]) for plane in self.planes), strict=True)
        return libpnen.PICTURE.pack(
            *(libpnen.PICTURE.size, self.width, self.height, layout.format, SAMPLES[layout.dtype]),
            *(number for column in columns for number in (*column, *absent)),
            *(layout.bits, MATRICES[self.matrix], _RANGES.index(self.range), _SITINGS.index(self.siting)),
        )
