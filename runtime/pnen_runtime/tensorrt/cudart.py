"""The calls of the CUDA runtime that Polygraphy does not wrap, on the library that it has loaded."""

import ctypes
from contextlib import suppress
from ctypes import byref, c_int, c_size_t, c_ulonglong, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

NON_BLOCKING = 1
"""Of a stream: it does not take turns with the default stream."""
DISABLE_TIMING = 2
CAPTURE_THREAD_LOCAL = 1
_BY_ADDRESS = 4  # cudaMemcpyDefault


def call(function: str, *arguments: Any) -> None:
    """Raises RuntimeError. A plain int is an address or a handle."""
    from polygraphy.cuda import wrapper

    typed = (c_void_p(argument) if isinstance(argument, int) else argument for argument in arguments)
    if status := getattr(wrapper().handle, function)(*typed):
        raise RuntimeError(f"CUDA error: {status}. It came from {function}")  # as `Library.explained` reads it


def attempt(function: str, *arguments: Any) -> None:
    """For freeing, which fails after any earlier CUDA error."""
    with suppress(Exception):
        call(function, *arguments)


def created(function: str, *arguments: Any) -> int:
    """The handle that `function` writes to its first parameter."""
    call(function, byref(handle := c_void_p()), *arguments)
    return handle.value or 0


def pinned(shape: tuple[int, ...]) -> NDArray[np.uint8]:
    """Bytes that the GPU copies by itself. Free them with cudaFreeHost, and then leave the array alone."""
    size = int(np.prod(shape))
    address = created("cudaMallocHost", c_size_t(size))
    return np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address)).reshape(shape)


def copy(target: int, source: int, size: int, stream: int) -> None:
    call("cudaMemcpyAsync", target, source, c_size_t(size), c_int(_BY_ADDRESS), stream)


def follow(stream: int, leader: int, event: int) -> None:
    """What `stream` gets from now on waits for what `leader` has got so far. The host does not wait."""
    call("cudaEventRecord", event, leader)
    call("cudaStreamWaitEvent", stream, event, c_int(0))


def instantiated(graph: int) -> int:
    return created("cudaGraphInstantiateWithFlags", graph, c_ulonglong(0))
