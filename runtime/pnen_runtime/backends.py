"""libpnen's back ends one at a time, with no choosing and no fallback: for the gate, `pnen-info` and the benchmark."""

import ctypes
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .arrays import addressable, pictures_of
from .exports.manifest import Manifest, Variant
from .hosting import Handle, call

_ONNX_TYPES = {"float32": 1, "uint8": 2, "int8": 3, "float16": 10}


def _described(probe: Callable[..., int], subject: object) -> str:
    call(probe, subject, description := libpnen.Text())
    return os.fsdecode(description.value)


def probe(backend: str) -> str:
    """What it runs on. Raises `Unavailable` if this machine is not set up for it, and PnenError if it is broken."""
    return _described(libpnen.probe_backend, backend.encode())


def probe_builder(builder: str) -> str:
    """What runs that builder's plans here."""
    return _described(libpnen.probe_builder, builder.encode())


def probe_kernels(precision: str = "fp32") -> str:
    """The instruction set that libpnen's operators use here."""
    return _described(libpnen.probe_kernels, precision == "bf16")


def require_webgpu_gpu() -> None:
    """A software device is far slower than the CPU back ends, so it is for those who name it."""
    call(libpnen.require_webgpu_gpu)


def _tensor(name: str, array: NDArray[Any]) -> libpnen.Tensor:
    kind, shape = _ONNX_TYPES[array.dtype.name], (ctypes.c_int64 * 4)(*array.shape)
    return libpnen.Tensor(name.encode(), array.ctypes.data, kind, array.nbytes, array.ndim, shape)


class Backend:
    """A variant that is open. Its calls raise PnenError."""

    def __init__(self, manifest: Manifest, folder: Path, threads: int | None) -> None:
        arguments = manifest.to_json().encode(), os.fsencode(folder), threads or 0
        self._handle = Handle(libpnen.open_variant, libpnen.release_backend, *arguments)
        self._channels, self._scale, frames = manifest.model.output_channels, manifest.model.scale, manifest.frames
        self._taken = manifest.model.input_channels
        with self._handle as backend:
            self.max_side: int | None = libpnen.longest_side_of(backend) or None
        self.shape = (frames.height, frames.width) if frames and frames.variants[0].backend == "tensorrt" else None
        """Of every frame, if it takes no other."""

    def _call(self, function: Callable[..., int], *arguments: object) -> None:
        with self._handle as backend:
            call(function, backend, *arguments)

    def run(self, batch: NDArray[np.float32]) -> NDArray[np.float32]:
        """N×C×H×W to N×C×sH×sW."""
        batch, (count, taken, height, width) = np.ascontiguousarray(batch, np.float32), batch.shape
        if taken != self._taken:
            raise ValueError(f"the graph takes {self._taken} planes, got {taken}")
        result = np.empty((count, self._channels, height * self._scale, width * self._scale), np.float32)
        self._call(libpnen.run_floats, count, height, width, batch.ctypes.data, result.ctypes.data)
        return result

    def run_frames(self, frames: NDArray[np.uint8], strength: float) -> NDArray[np.uint8]:
        """For a variant for frames: the last result of a clip, N×H×W×C with the model's channels or an opaque alpha."""
        batch, (count, height, width, channels) = addressable(frames), frames.shape
        result = np.empty((1, height * self._scale, width * self._scale, channels), np.uint8)
        self._call(libpnen.run_bytes, pictures_of(batch), count, pictures_of(result), strength)
        return result[0]

    def fetch(self, batch: NDArray[np.float32], input: str, output: str, like: NDArray[Any]) -> NDArray[Any]:
        """Any output of a graph that onnxruntime runs, whose shape and type are those of `like`."""
        batch, result = np.ascontiguousarray(batch), np.empty(like.shape, like.dtype)
        self._call(libpnen.fetch_tensor, _tensor(input, batch), _tensor(output, result))
        return result

    def close(self) -> None:
        self._handle.close()


def open_variant(variant: Variant, manifest: Manifest, folder: Path, threads: int | None = None) -> Backend:
    """Raises `Unavailable` where the variant is not for this machine, and PnenError where it should have worked."""
    return Backend(replace(manifest, variants=(variant,), frames=None, about={}), folder, threads)


def open_frames(variant: Variant, manifest: Manifest, folder: Path, threads: int | None = None) -> Backend:
    """The same, for one of the manifest's variants for frames."""
    assert manifest.frames
    return Backend(replace(manifest, frames=replace(manifest.frames, variants=(variant,)), about={}), folder, threads)
