"""Arrays on an NVIDIA GPU, read through DLPack."""

import ctypes
import sys
from dataclasses import dataclass
from typing import Any

_CUDA = 2  # DLDeviceType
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


def is_on_gpu(image: Any) -> bool:
    return hasattr(image, "__dlpack_device__") and image.__dlpack_device__()[0] == _CUDA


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
