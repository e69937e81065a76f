"""Between an image's interleaved samples and the planes of floats that a network takes.

libpnen's loops do it in one pass, where it was built and the layout suits them. NumPy gives the same bits.
"""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..native import library_path
from .conversion import from_float, to_float

_BAND = 1 << 16
"""NumPy makes several passes, so it takes about this many pixels at a time, which stay in the cache."""


class _Rows(ctypes.Structure):
    """As in runtime/c/python/rows.h."""

    _fields_ = (("data", ctypes.c_void_p), ("stride", ctypes.c_ssize_t))


@cache
def native_loops() -> ctypes.CDLL | None:
    if path := library_path("pnen_planes"):
        with suppress(OSError):
            return ctypes.CDLL(str(path))
    return None


def rows_of(arrays: Sequence[NDArray[Any]]) -> ctypes.Array[_Rows]:
    """As those loops take arrays whose rows are contiguous."""
    return (_Rows * len(arrays))(*(_Rows(array.ctypes.data, array.strides[0]) for array in arrays))


def white(dtype: np.dtype[Any]) -> int:
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def split_planes(image: NDArray[Any], opaque: bool = False) -> NDArray[np.float32]:
    """H×W×C pixels as new C×H×W floats, scaled as `to_float` does. An `opaque` image gets no plane for its alpha."""
    planes = np.empty((image.shape[2] - opaque, *image.shape[:2]), np.float32)
    if not _natively("pnen_split_planes", image, [*planes, *_one_row(image, opaque)]):
        for band in _bands(image):
            planes[:, band] = to_float(image[band, :, : len(planes)]).transpose(2, 0, 1)
    return planes


def join_planes(planes: Sequence[NDArray[np.float32]], image: NDArray[Any], opaque: bool = False) -> None:
    """Write an H×W plane into each channel of `image`, scaled as `from_float` does. `opaque` stands for the last."""
    if not _natively("pnen_join_planes", image, [*planes, *_one_row(image, opaque)]):
        if opaque:
            image[..., -1] = white(image.dtype)
        for band in _bands(image):
            for channel, plane in enumerate(planes):
                image[band, :, channel] = from_float(plane[band], image.dtype)


def all_finite(array: NDArray[Any]) -> bool:
    if array.dtype == np.float32 and array.flags.c_contiguous and array.flags.aligned and (library := native_loops()):
        return bool(library.pnen_all_finite(ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(array.size)))
    return bool(np.isfinite(array.min()) and np.isfinite(array.max()))  # no temporary the size of the image


def _one_row(image: NDArray[Any], wanted: bool) -> list[NDArray[np.float32]]:
    """A plane of ones whose rows share their memory, so that it never leaves the cache."""
    return [np.broadcast_to(np.ones(image.shape[1], np.float32), image.shape[:2])] if wanted else []


def _bands(image: NDArray[Any]) -> list[slice]:
    rows = max(1, _BAND // image.shape[1])
    return [slice(top, top + rows) for top in range(0, len(image), rows)]


def _natively(function: str, image: NDArray[Any], planes: Sequence[NDArray[np.float32]]) -> bool:
    """Call one of the library's two conversions, if it can take these arrays."""
    if [plane.shape for plane in planes] != [image.shape[:2]] * image.shape[2]:
        raise ValueError(f"planes of shape {planes[0].shape} do not make up an image of shape {image.shape}")
    if len(planes) > 1 and image[0, :, 0].flags.c_contiguous:  # the image is in planes too
        return all(_natively(function, image[..., c : c + 1], [plane]) for c, plane in enumerate(planes))
    arrays, library = (image, *planes), native_loops()
    typed = image.dtype in (np.uint8, np.uint16, np.float32) and all(plane.dtype == np.float32 for plane in planes)
    if not (
        library and typed and len(planes) <= 4 and all(a.flags.aligned and a[0].flags.c_contiguous for a in arrays)
    ):
        return False
    getattr(library, function)(rows_of(arrays), *map(ctypes.c_size_t, (*image.shape, image.itemsize)))
    return True
