"""One call of an engine or a clip: from the caller's pixels and keywords to libpnen's pictures and settings."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from threading import Event
from typing import Any

import numpy as np

from . import arrays, libpnen
from .frame import Frame
from .hosting import TELL_PROGRESS, Handle, Progress, call

Run = Callable[[bytes, bytes], None]
"""From one array of `pnen_picture` into another."""


class Processor(ABC):
    scale: int
    """The output is this many times the size of the input."""

    @abstractmethod
    def _engine_handle(self) -> Handle: ...

    @abstractmethod
    def _run(self, engine: int, inputs: bytes, outputs: bytes, how: libpnen.Settings) -> int:
        """Returns libpnen's status."""

    @abstractmethod
    def _run_on_device(self, engine: int, *arguments: object) -> int:
        """The same, with the other arguments of `pnen_process_on_device`."""

    def __call__(
        self,
        image: Any,
        progress: Progress | None = None,
        *,
        strength: float = 1.0,
        wrap: bool = False,
        luma: bool = False,
        settings: Mapping[str, float] | None = None,
        axes: str = "hwc",
        bgr: bool = False,
        bits: int | None = None,
        out: Any = None,
        cancel: Event | None = None,
        stream: int | None = None,
    ) -> Any:
        """Process an array, a tensor or a `Frame`, and return one of the same kind, type and channels.

        Pixels are uint8, uint16 of which `bits` are in use, or float in [0, 1], which is not clipped. `axes` has any of
        n, c, h and w in their order. With 2 or 4 channels the last is alpha. A greater `strength` smooths more, and one
        below 1 changes less. With `wrap` the image is one repeat of a texture. With `luma` the network sees only that.
        `settings` are the model's own, by name. `progress(done, total)` counts tiles, and setting `cancel` raises
        `Cancelled`. A frame on the GPU stays there, and is processed in the order of `stream`, a CUDA stream's handle.
        """
        how, as_stored = _settings(strength, wrap, luma, settings or {}), (axes, bgr, bits) == ("hwc", False, None)
        with self._engine_handle() as engine:

            def run(inputs: bytes, outputs: bytes) -> None:
                call(self._run, engine, inputs, outputs, how, progress=progress, cancel=cancel)

            if arrays.is_on_gpu(image):
                from .tensorrt.device_arrays import run_on_device

                if wrap or progress or cancel or not as_stored:
                    raise ValueError(
                        "an array on the GPU takes neither wrap nor progress, nor cancel, axes, bgr or bits"
                    )
                how.progress = None
                return run_on_device(partial(self._run_on_device, engine), image, out, self.scale, how, stream)
            if stream is not None:
                raise ValueError("stream is for an array on the GPU, and this one is in the host's memory")
            if not isinstance(image, Frame):
                return _process_array(run, image, out, self.scale, axes, bgr, bits)
            if not as_stored:
                raise ValueError("a Frame's format says it all, so it takes no axes, bgr or bits")
            return _process_frame(run, image, out, self.scale)


def _settings(strength: float, wrap: bool, luma: bool, values: Mapping[str, float]) -> libpnen.Settings:
    for name, value in (("strength", strength), *values.items()):
        if not isinstance(value, Real):
            raise ValueError(f"{name} must be a number, got {value!r}")
    how = libpnen.Settings(ctypes.sizeof(libpnen.Settings), strength, bool(wrap), TELL_PROGRESS, None, bool(luma))
    if values:
        each = [libpnen.Value(name.encode(), value) for name, value in values.items()]
        how.values, how.value_count = (libpnen.Value * len(each))(*each), len(each)
    return how


def _process_frame(run: Run, frame: Frame, out: Any, scale: int) -> Frame:
    out = frame.empty_like(scale) if out is None else out
    if not isinstance(out, Frame):
        raise ValueError(f"out must be a Frame, got {type(out).__name__}")
    source = frame.addressable()
    with out.written() as target:
        run(source.as_picture(), target)
    return out


def _process_array(run: Run, image: Any, out: Any, scale: int, axes: str, bgr: bool, bits: int | None) -> Any:
    if out is None and str(getattr(image, "dtype", "")) == "torch.bfloat16":  # which NumPy lacks
        return _process_array(run, image.float(), None, scale, axes, bgr, bits).to(image.dtype)
    array = arrays.as_array(image)
    working, batch = arrays.working_type(array.dtype), arrays.addressable(arrays.as_batch(array, axes))
    shape = tuple(length * scale if axis in "hw" else length for length, axis in zip(array.shape, axes, strict=False))
    if out is not None and not (isinstance(out, np.ndarray) or arrays.is_tensor(out)):
        raise ValueError(f"out must be an array or a tensor, got {type(out).__name__}")
    result = np.empty(shape, array.dtype) if out is None else arrays.as_array(out)
    if (result.shape, result.dtype) != (shape, array.dtype) or not arrays.is_writable(result):
        found = (
            f"{'' if arrays.is_writable(result) else 'read-only or broadcast '}{result.dtype} of shape {result.shape}"
        )
        raise ValueError(f"out must be {array.dtype} of shape {shape}, got {found}")
    target = written = arrays.as_batch(result, axes)
    if not arrays.is_addressable(target):
        written = np.empty(target.shape, working)
    elif len(batch) > 1 and np.may_share_memory(batch, target):
        batch = batch.copy()
    run(arrays.pictures_of(batch, bgr, bits), arrays.pictures_of(written, bgr, bits))
    if written is not target:
        target[...] = written
    return arrays.of_kind(image, result) if out is None else out
