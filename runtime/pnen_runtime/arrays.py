"""The caller's arrays and tensors: checking them, describing them to libpnen, and making results of their kind."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import libpnen

SAMPLES = {np.dtype(np.uint8): libpnen.U8, np.dtype(np.uint16): libpnen.U16, np.dtype(np.float32): libpnen.F32}
_CPU, _CUDA, _PINNED = 1, 2, 3  # DLDeviceType
_PLAIN_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "La": "LA", "RGBa": "RGBA", "YCbCr": "RGB", "HSV": "RGB"}
"""Pillow's modes whose numbers are not the colours, and what each is read as."""


def is_on_gpu(image: Any) -> bool:
    return hasattr(image, "__dlpack_device__") and image.__dlpack_device__()[0] == _CUDA


def is_tensor(image: Any) -> bool:
    return hasattr(image, "__dlpack__") and not isinstance(image, np.ndarray)


def as_array(image: Any) -> NDArray[Any]:
    """A view, but of a Pillow image a copy."""
    if is_tensor(image):
        if image.__dlpack_device__()[0] not in (_CPU, _PINNED):
            raise ValueError(f"expected a tensor on the CPU, got one on {getattr(image, 'device', 'another device')}")
        try:  # through DLPack, an older NumPy makes a view that cannot be written
            return image.detach().numpy() if hasattr(image, "detach") else np.from_dlpack(image)
        except (BufferError, RuntimeError, TypeError) as error:
            raise ValueError(f"NumPy cannot view this tensor of {image.dtype}: {error}") from error
    if (pillow := sys.modules.get("PIL.Image")) and isinstance(image, pillow.Image):
        if image.mode in ("CMYK", "LAB"):
            raise ValueError(f"expected grey or RGB, got an image in {image.mode}: read it with pnen_runtime.images")
        if mode := _PLAIN_MODES.get(image.mode):
            image = image.convert("RGBA" if image.mode == "P" and image.has_transparency_data else mode)
    return np.asarray(image)


def of_kind(like: Any, array: NDArray[Any]) -> Any:
    """`array` as a tensor of the library that `like` is from, if that has a way."""
    if not is_tensor(like):
        return array
    if hasattr(like, "__array_namespace__"):
        return like.__array_namespace__().from_dlpack(array)
    libraries = (sys.modules.get(kind.__module__.partition(".")[0]) for kind in type(like).__mro__)
    return next(
        (library.from_dlpack(array) for library in libraries if library and hasattr(library, "from_dlpack")), array
    )


def as_batch(array: NDArray[Any], axes: str) -> NDArray[Any]:
    """A view in the order N×H×W×C. "hwc" also takes H×W."""
    if axes == "hwc" and array.ndim in (2, 3):
        batch = array[None] if array.ndim == 3 else array[None, ..., None]
    elif axes == "hwc":
        raise ValueError(f"expected an image of shape H×W or H×W×C, or else axes='nchw' or the like, got {array.shape}")
    elif not isinstance(axes, str) or sorted(axes) not in map(sorted, ("hw", "hwc", "nhw", "nhwc")):
        raise ValueError(f"axes must have h and w, and may have n and c, in any order; got {axes!r}")
    elif array.ndim != len(axes):
        raise ValueError(f"expected an array of shape {'×'.join(axes.upper())}, got {array.shape}")
    else:
        order = axes + "".join(axis for axis in "nc" if axis not in axes)
        batch = array[(..., *[None] * (4 - array.ndim))].transpose([order.index(axis) for axis in "nhwc"])
    if batch.shape[3] > 4:
        place = "last; for another order, pass axes such as 'chw'" if axes == "hwc" else f"where axes={axes!r} has them"
        raise ValueError(f"expected an image with 1 to 4 channels {place}, got {array.shape}")
    if 0 in batch.shape[1:]:
        raise ValueError(f"expected an image of at least 1×1 pixels, got an empty one of shape {array.shape}")
    return batch


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The one of libpnen's that such pixels are processed in."""
    if dtype.kind == "f":
        return np.dtype(np.float32)
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return dtype.newbyteorder("=")
    raise ValueError(f"expected pixels of type uint8, uint16 or float in [0, 1], got {dtype}")


def checked(image: Any) -> NDArray[Any]:
    """`image` as an H×W or H×W×C array of finite pixels, or ValueError."""
    working_type(as_batch(array := as_array(image), "hwc").dtype)
    if array.dtype.kind == "f" and not all_finite(array):
        raise ValueError("expected finite pixel values, got NaN or infinity")
    return array


def all_finite(array: NDArray[Any]) -> bool:
    return bool(np.isfinite(array.min()) and np.isfinite(array.max()))  # no temporary the size of the image


def is_addressable(batch: NDArray[Any]) -> bool:
    """Whether libpnen can read or write it where it lies."""
    return batch.dtype in SAMPLES and batch.flags.aligned and (batch.strides[2] != 0 or batch.shape[2] == 1)


def is_writable(array: NDArray[Any]) -> bool:
    """A broadcast array is not: its elements share their memory."""
    steps = zip(array.strides, array.shape, strict=True)
    return array.flags.writeable and (not array.size or all(stride or length == 1 for stride, length in steps))


def addressable(batch: NDArray[Any]) -> NDArray[Any]:
    return batch if is_addressable(batch) else batch.astype(working_type(batch.dtype), order="C")


def pictures_of(batch: NDArray[Any], bgr: bool = False, bits: int | None = None) -> bytes:
    """An array of `pnen_picture` for an addressable N×H×W×C batch, which must outlive it."""
    (count, height, width, channels), (next_picture, stride, step, next_channel) = batch.shape, batch.strides
    first, sample, step = batch.ctypes.data, SAMPLES[batch.dtype], step or batch.itemsize
    colours = [0, None, None] if channels < 3 else [2, 1, 0] if bgr else [0, 1, 2]
    places = [*colours, None if channels % 2 else channels - 1]
    head = libpnen.PICTURE.size, width, height, libpnen.GREY if channels < 3 else libpnen.RGB, sample
    tail = *[stride] * 4, *[step] * 4, bits or 0, 0, 0, 0
    return b"".join(
        libpnen.PICTURE.pack(*head, *(0 if c is None else start + c * next_channel for c in places), *tail)
        for start in (first + index * next_picture for index in range(count))
    )
