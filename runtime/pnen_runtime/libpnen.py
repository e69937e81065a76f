"""libpnen's types and functions: those of pnen.h, and of runtime/c/src/binding. It imports no NumPy."""

import sys
from collections.abc import Callable
from ctypes import (
    CDLL,
    CFUNCTYPE,
    POINTER,
    Structure,
    c_bool,
    c_char,
    c_char_p,
    c_double,
    c_int,
    c_int64,
    c_size_t,
    c_ssize_t,
    c_uint64,
    c_void_p,
)
from os import fsdecode
from pathlib import Path
from struct import Struct
from typing import Any

from .errors import Cancelled, NoExport, OutOfMemory, PnenError, Unavailable, WrongMachine, first_line

OK, ARGUMENT, MODEL, UNAVAILABLE, BACKEND, MEMORY, CANCELLED = range(7)
GREY, RGB = 1, 2  # both as a layout and as a planar format
YUV420, YUV422, YUV444, NV12, P010 = range(3, 8)
U8, U16, F32 = 1, 2, 3

_ERRORS = {ARGUMENT: ValueError, UNAVAILABLE: Unavailable, MEMORY: OutOfMemory, CANCELLED: Cancelled}
_CAUSES = {1: WrongMachine, 2: NoExport}

Text = c_char * 4096
"""libpnen's `Path`, which holds any short text."""

PICTURE = Struct("3N2i4P4n4n4i")
"""`pnen_picture`. A batch has many, and packing them is several times as quick as ctypes."""


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    """As C declares them: a type, and the names that have it."""
    return [(name, kind) for kind, names in groups for name in names.split()]


class Options(Structure):
    _fields_ = _fields(
        (c_size_t, "struct_size"),
        (c_char_p, "backend precision"),
        (c_size_t, "memory_mib"),
        (c_int, "threads strict"),
        (c_void_p, "log log_user"),
    )


class Info(Structure):
    _fields_ = _fields(
        (c_size_t, "struct_size"),
        (c_char_p, "name task attention"),
        (c_int, "channels scale"),
        (c_char_p, "backend precision file onnxruntime fallback skipped"),
        (c_double, "min_strength max_strength"),
        (c_size_t, "models memory_frames"),
    )


class Image(Structure):
    _fields_ = _fields((c_void_p, "data"), (c_size_t, "width height"), (c_ssize_t, "stride"), (c_int, "layout sample"))


class Value(Structure):
    _fields_ = _fields((c_char_p, "name"), (c_double, "value"))


class Settings(Structure):
    _fields_ = _fields(
        (c_size_t, "struct_size"),
        (c_double, "strength"),
        (c_int, "wrap"),
        (c_void_p, "progress user"),
        (c_int, "luma"),
        (POINTER(Value), "values"),
        (c_size_t, "value_count"),
    )


class Gpu(Structure):
    _fields_ = _fields((c_char * 256, "name"), (c_int, "major minor cuda"))


class Request(Structure):
    _fields_ = _fields(
        (c_int, "question"),
        (c_size_t, "handle"),
        (c_size_t * 4, "numbers"),
        (c_char_p, "text"),
        (c_void_p, "input output stream"),
        (c_double, "strength"),
    )


class HostJob(Structure):
    _fields_ = _fields(
        (c_char_p, "backend precision file builder sha256"),
        (c_void_p, "content"),
        (c_size_t, "size max_side channels scale frame_width frame_height threads"),
        (c_bool, "version_compatible has_strength has_memory"),
    )


class Tiling(Structure):
    _fields_ = _fields(
        (c_char_p, "spec"),
        (c_size_t, "network"),
        (c_uint64, "max_pixels"),
        (c_size_t, "max_side"),
        (c_double, "strength"),
        (c_bool, "last_pass_only one_shape"),
    )


class Tensor(Structure):
    _fields_ = _fields(
        (c_char_p, "name"),
        (c_void_p, "data"),
        (c_int, "type"),
        (c_size_t, "bytes rank"),
        (c_int64 * 4, "shape"),
        (c_void_p, "value"),
    )


Host = CFUNCTYPE(c_int, POINTER(Request))

_name = {"win32": "pnen.dll", "darwin": "libpnen.1.dylib"}.get(sys.platform, "libpnen.so.1")
try:
    _library = CDLL(str(Path(__file__).parent / "lib" / _name))
except OSError as error:
    raise PnenError(f"libpnen does not load, so install pnen again: {first_line(error)}") from error
_library.pnen_internal.restype = c_void_p


def address_of(name: str) -> int:
    return _library.pnen_internal(name.encode())


def _function(name: str, *parameters: Any, result: Any = c_int) -> Callable[..., Any]:
    prototype = CFUNCTYPE(result, *parameters)
    return prototype((name, _library)) if name.startswith("pnen_") else prototype(address_of(name))


_Place = POINTER(c_void_p)

pnen_last_error = _function("pnen_last_error", result=c_char_p)
pnen_close = _function("pnen_close", c_void_p, result=None)
pnen_get_info = _function("pnen_get_info", c_void_p, POINTER(Info))
pnen_get_model_info = _function("pnen_get_model_info", c_void_p, c_size_t, POINTER(Info))
pnen_process_pictures = _function("pnen_process_pictures", c_void_p, c_char_p, c_char_p, c_size_t, POINTER(Settings))
pnen_process_on_device = _function(
    "pnen_process_on_device", c_void_p, *[POINTER(Image)] * 2, POINTER(Settings), c_void_p
)
pnen_open_clip = _function("pnen_open_clip", c_void_p, _Place)
pnen_process_frame = _function("pnen_process_frame", c_void_p, c_char_p, c_char_p, POINTER(Settings))
pnen_process_frame_on_device = _function(
    "pnen_process_frame_on_device", c_void_p, *[POINTER(Image)] * 2, POINTER(Settings), c_void_p
)
pnen_restart_clip = _function("pnen_restart_clip", c_void_p, result=None)
pnen_close_clip = _function("pnen_close_clip", c_void_p, result=None)

set_host = _function("set_host", c_void_p, result=c_void_p)
fail_with = _function("fail_with", c_int, c_char_p)
last_cause = _function("last_cause")
host_frame = _function("host_frame", c_void_p, c_void_p, c_void_p)
is_chain = _function("is_chain", c_char_p, result=c_bool)
find_export = _function("find_export", c_char_p, Text * 4)
open_engine = _function("open_engine", POINTER(c_char_p), c_size_t, POINTER(Options), _Place)
check_fork = _function("check_fork", c_char_p)
open_variant = _function("open_variant", c_char_p, c_char_p, c_int, _Place)
longest_side_of = _function("longest_side_of", c_void_p, result=c_size_t)
run_floats = _function("run_floats", c_void_p, c_size_t, c_size_t, c_size_t, c_void_p, c_void_p)
run_bytes = _function("run_bytes", c_void_p, c_char_p, c_size_t, c_char_p, c_double)
convert = _function("convert", c_char_p, c_char_p)
fetch_tensor = _function("fetch_tensor", c_void_p, POINTER(Tensor), POINTER(Tensor))
release_backend = _function("release_backend", c_void_p, result=None)
run_tiled = _function("run_tiled", POINTER(Tiling), c_char_p, c_char_p)
judge_strength = _function("judge_strength", c_char_p, c_double, c_char_p)
probe_backend = _function("probe_backend", c_char_p, Text)
probe_builder = _function("probe_builder", c_char_p, Text)
probe_kernels = _function("probe_kernels", c_bool, Text)
require_webgpu_gpu = _function("require_webgpu_gpu")
find_gpu = _function("find_gpu", POINTER(Gpu))
check_cuda = _function("check_cuda", c_char_p, c_int, POINTER(Gpu))
usable_cores = _function("os_usable_cores")
available_memory = _function("os_available_memory", result=c_uint64)
cpu_model = _function("cpu_model", Text, result=None)
cpu_has_bf16 = _function("cpu_has_bf16", result=c_bool)


def last_error(status: int) -> Exception:
    """For the failure that this thread's last call ended with."""
    kind = _ERRORS.get(status) or _CAUSES.get(last_cause(), PnenError)
    return kind(fsdecode(pnen_last_error()))


def check(status: int) -> None:
    if status:
        raise last_error(status)
