"""The libraries of `runtime/c/training`, and the threads that they run on."""

import ctypes
from functools import cache
from typing import Any

import torch

from pnen_runtime.hardware import cpu_has
from pnen_runtime.native import library_path


@cache
def instruction_set(dtype: torch.dtype) -> str | None:
    if dtype == torch.bfloat16:
        return "avx512bf16" if cpu_has("avx512_bf16") else None
    return "avx512" if cpu_has("avx512f") else "avx2" if cpu_has("avx2") and cpu_has("fma") else None


@cache
def _opened(name: str | None) -> Any:
    if not (name and (path := library_path(f"pnen_training_{name}"))):
        return None
    library: Any = ctypes.CDLL(str(path))
    library.parallel = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return library if library.parallel else None


def library(dtype: torch.dtype) -> Any:
    """None where this CPU, system or build of PyTorch has no kernels for the type."""
    return _opened(instruction_set(dtype)) if dtype != torch.float16 else None


def run(function: str, dtype: torch.dtype, job: ctypes.Structure) -> None:
    kernels = library(dtype)
    if getattr(kernels, function)(ctypes.byref(job), kernels.parallel):
        raise MemoryError
