"""What Vulkan says of the device behind WebGPU on Linux.

onnxruntime tells neither its limits nor whether it is software: it lists any display controller as a GPU, even a
server's, whose shaders then run on the CPU.
"""

import ctypes
from ctypes import byref, c_char, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass

from .base import Unavailable

LOADER = "libvulkan.so.1"
_INSTANCE_CREATE_INFO = 1
_INTEGRATED, _DISCRETE, _VIRTUAL = 1, 2, 3  # VkPhysicalDeviceType; the others are no GPUs
_MOST_DEVICES = 16


@dataclass(frozen=True)
class Adapter:
    name: str
    software: bool
    buffer_limit: int
    """The most bytes that a shader can be given as one buffer."""


class _Properties(ctypes.Structure):
    """VkPhysicalDeviceProperties, with room to spare for the limits that follow."""

    _fields_ = (
        ("versions_and_ids", c_uint32 * 4),
        ("kind", c_uint32),
        ("name", c_char * 256),
        ("cache_id_and_padding", c_char * 20),
        ("other_limits", c_uint32 * 7),
        ("buffer_limit", c_uint32),
        ("rest", c_uint64 * 128),
    )


def _devices() -> list[_Properties]:
    try:
        vulkan = ctypes.CDLL(LOADER)
    except OSError as error:
        raise Unavailable(f"WebGPU needs {LOADER}: install Vulkan's loader and your GPU's driver") from error
    instance, handles, count = c_void_p(), (c_void_p * _MOST_DEVICES)(), c_uint32(_MOST_DEVICES)
    if vulkan.vkCreateInstance((c_uint32 * 16)(_INSTANCE_CREATE_INFO), None, byref(instance)):
        return []
    failed = vulkan.vkEnumeratePhysicalDevices(instance, byref(count), handles) < 0
    devices = [_Properties() for _ in range(0 if failed else count.value)]
    for handle, device in zip(handles, devices, strict=False):
        vulkan.vkGetPhysicalDeviceProperties(c_void_p(handle), byref(device))
    vulkan.vkDestroyInstance(instance, None)
    return devices


def find_adapter() -> Adapter:
    """The one that WebGPU prefers, with the least limit among those that it might take instead."""
    if not (devices := _devices()):
        raise Unavailable("Vulkan finds no device: install your GPU's Vulkan driver")
    gpus = [device for kind in (_DISCRETE, _INTEGRATED, _VIRTUAL) for device in devices if device.kind == kind]
    usable = gpus or devices
    return Adapter(usable[0].name.decode(errors="replace"), not gpus, min(device.buffer_limit for device in usable))
