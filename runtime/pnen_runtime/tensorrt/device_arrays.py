"""Arrays on an NVIDIA GPU, read through DLPack."""

import ctypes
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import libpnen
from ..hosting import call
from . import cudart

_UINT8 = (1, 8, 1)  # DLDataType's code, bits and lanes
DEFAULT_STREAM = 1
"""The legacy default stream, to both DLPack and CUDA. DLPack forbids its other name, 0."""


class _Tensor(ctypes.Structure):
    """DLTensor, which a DLManagedTensor starts with."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("device", ctypes.c_int32 * 2),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("byte_offset", ctypes.c_uint64),
    )


_contents = ctypes.PYFUNCTYPE(ctypes.POINTER(_Tensor), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@dataclass(frozen=True)
class DeviceArray:
    address: int
    shape: tuple[int, ...]
    capsule: object
    """Keeps the memory. It is never marked as used, so its maker frees it."""


def current_stream(array: Any) -> int | None:
    """The stream that the array's library is working on, if that tells."""
    name = type(array).__module__.partition(".")[0]
    if (torch := sys.modules.get("torch")) and isinstance(array, torch.Tensor):
        return torch.cuda.current_stream().cuda_stream
    return sys.modules[name].cuda.get_current_stream().ptr if name == "cupy" else None


def view_of(array: Any, stream: int) -> DeviceArray:
    """The array as it is once `stream` gets to it. Raises ValueError unless it is contiguous uint8 on the first GPU."""
    if device := array.__dlpack_device__()[1]:
        raise ValueError(f"the array is on GPU {device}, and pnen runs on the first: set CUDA_VISIBLE_DEVICES")
    tensor = _contents(capsule := array.__dlpack__(stream=stream), b"dltensor").contents
    if (tensor.code, tensor.bits, tensor.lanes) != _UINT8:
        raise ValueError(f"an array on the GPU must be of type uint8, got {array.dtype}")
    shape, step = tuple(tensor.shape[: tensor.ndim]), 1
    for axis in reversed(range(tensor.ndim)):
        if tensor.strides and shape[axis] > 1 and tensor.strides[axis] != step:
            raise ValueError("an array on the GPU must be contiguous, with its channels last")
        step *= shape[axis]
    return DeviceArray((tensor.data or 0) + tensor.byte_offset, shape, capsule)


def new_like(array: Any, shape: tuple[int, ...]) -> Any:
    """The caller's own library makes the result, so that it is of their kind and comes from their pool of memory."""
    if hasattr(array, "new_empty"):
        return array.new_empty(shape)
    if hasattr(array, "__array_namespace__"):
        return array.__array_namespace__().empty(shape, dtype=array.dtype)
    name = type(array).__module__.partition(".")[0]
    if name != "cupy":
        raise ValueError(f"cannot make a result like an array of {name}: pass one of PyTorch, CuPy or the array API")
    return sys.modules[name].empty(shape, array.dtype)


def run_on_device(
    run: Callable[..., int], image: Any, out: Any, scale: int, settings: libpnen.Settings, stream: int | None
) -> Any:
    """Where neither the caller nor the array's library names a stream, only waiting makes the result safe to use."""
    if not (stream is None or (type(stream) is int and stream >= 0)):
        raise ValueError(f"stream must be the handle of a CUDA stream, as an int, got {stream!r}")
    known = current_stream(image) if stream is None else stream
    source = view_of(image, stream := known or DEFAULT_STREAM)
    if len(source.shape) not in (2, 3) or source.shape[2:] not in ((), (1,), (3,)):
        raise ValueError(f"an array on the GPU must have the shape of the plan for frames, got {source.shape}")
    shape = (source.shape[0] * scale, source.shape[1] * scale, *source.shape[2:])
    target = view_of(out := new_like(image, shape) if out is None else out, stream)
    if target.shape != shape:
        raise ValueError(f"out must have the shape {shape}, got {target.shape}")
    channels, layout = (3, libpnen.RGB) if source.shape[2:] == (3,) else (1, libpnen.GREY)
    ends = (
        libpnen.Image(a.address, a.shape[1], a.shape[0], a.shape[1] * channels, layout, libpnen.U8)
        for a in (source, target)
    )
    call(run, *ends, settings, stream)
    if known is None:
        cudart.call("cudaStreamSynchronize", stream)
    return out
