"""`load`, and the engine that it returns."""

import logging
import math
import os
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..backends import open_variant
from ..backends.base import Backend, OutOfMemory, Unavailable
from ..errors import PnenError
from ..exports.export_files import open_export
from ..exports.manifest import Variant
from ..exports.spec import ModelSpec
from ..pixels.planes import all_finite
from .arrays import Progress, checked, run_tiled
from .device_arrays import DEFAULT_STREAM, is_on_gpu
from .frames import FramePath
from .processes import Slot, claim_device
from .selection import Selection
from .strength import check_strength, takes_two_passes, with_strength
from .tiling import padded, smallest_side
from .wrapping import cut_out, surround

log = logging.getLogger("pnen")

DEFAULT_MEMORY_MIB = 1024
SLOW_SCORES = 3e10
"""Global attention with more scores than this takes about half a minute or more on a CPU."""


def load(
    source: str | os.PathLike[str] = "l0",
    *,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    strict: bool = False,
    memory: int | None = None,
) -> "Engine":
    """Open an export by its `.plan`, `.onnx` or `.json` file, or a shipped model by name.

    The fastest variant that works here and that `backend` and `precision` allow is used. A fallback is logged as a
    warning on the logger "pnen"; with `strict` it raises PnenError. `memory` is the budget for a tile, in MiB.
    """
    for name, value in (("threads", threads), ("memory", memory)):
        if value is not None and value < 1:
            raise ValueError(f"{name} must be 1 or more, got {value}")
    return Engine(Selection(open_export(source), backend, precision, threads, strict), memory, precision)


class _BackendFailure(Exception):
    """Tells a back end's PnenError from one that the caller's progress function raised."""


def _run_checked(backend: Backend, spec: ModelSpec, batch: NDArray[np.float32]) -> NDArray[np.float32]:
    _, _, height, width = batch.shape
    try:
        for max_side in (backend.max_side, spec.max_side):
            if max_side and max(height, width) > max_side:
                raise PnenError(f"the model cannot be tiled, and takes {max_side} pixels a side")
        result = backend.run(batch)
        if result.shape != (1, spec.channels, height * spec.scale, width * spec.scale):
            size = "×".join(map(str, result.shape[:1:-1]))
            raise PnenError(f"it turns {width}×{height} pixels into {size}, but its export says scale {spec.scale}")
        if not all_finite(result):
            raise PnenError("the output has NaN or infinite values")
    except PnenError as error:
        raise _BackendFailure from error
    return result


class Engine:
    """A loaded model; `load` makes one. Call it on an image. Threads may share it, and take turns.

    It can be pickled, and survives a fork: the other process loads the model again, at its first call.
    """

    def __init__(self, selection: Selection, memory: int | None, precision: str = "auto") -> None:
        self._selection, self._spec = selection, selection.export.manifest.model
        self._memory = (memory or DEFAULT_MEMORY_MIB) << 20
        self._slot, self._frames, self._chosen_precision = Slot(), FramePath(selection, self._memory), precision
        self._max_pixels = 0
        self._told_of_fading = False
        self._switch(*selection.open_next())
        selection.export = replace(selection.export, folder=selection.export.folder.absolute())  # for other processes
        least = smallest_side(self._spec) ** 2 * self._variant.bytes_per_pixel
        if memory and least > self._memory:
            log.warning(
                "the smallest tile needs %d MiB, which is more than the budget of %d", (least >> 20) + 1, memory
            )

    @property
    def name(self) -> str:
        return self._selection.export.name

    @property
    def scale(self) -> int:
        """The output is this many times the size of the input."""
        return self._spec.scale

    @property
    def backend(self) -> str:
        return self._variant.backend

    @property
    def precision(self) -> str:
        """That of the variant that ran the last picture."""
        return self._last.precision

    @property
    def fallback(self) -> str | None:
        """Why something other than the expected variant is running, if so."""
        return "; ".join(self._selection.problems) or None

    def __call__(
        self,
        image: ArrayLike,
        progress: Progress | None = None,
        *,
        strength: float = 1.0,
        wrap: bool = False,
        stream: int | None = None,
    ) -> NDArray[Any]:
        """Process an H×W or H×W×C image of uint8, uint16, or float in [0, 1], and return the same type and channels.

        With 2 or 4 channels the last is alpha. Floats are not clipped. `progress(done, total)` counts tiles.
        A greater `strength` smooths more. With `wrap` the image is one repeat of a texture, and so is the result.
        A frame on the GPU stays there, and is processed in the order of `stream`, the handle of a CUDA stream.
        """
        check_strength(self._spec, strength, self.name)
        if is_on_gpu(image):
            return self._run_on_device(image, strength, stream, refused=bool(wrap or progress))
        if stream is not None:
            raise ValueError("stream is for an array on the GPU, and this one is in the host's memory")
        array = checked(image)
        if wrap:
            output = cut_out(self._run(surround(np.atleast_3d(array), self._spec), strength, progress), self._spec)
        else:
            output = self._run(np.atleast_3d(array), strength, progress)
        return output if array.ndim == 3 else output[..., 0]

    def _run_on_device(self, image: Any, strength: float, stream: int | None, refused: bool) -> Any:
        if refused:
            raise ValueError("an array on the GPU takes neither wrap nor progress")
        if takes_two_passes(self._spec, strength):
            raise ValueError(f"an array on the GPU takes no strength above 1 with {self.name}, which would run twice")
        if not (stream is None or (type(stream) is int and stream >= 0)):
            raise ValueError(f"stream must be the handle of a CUDA stream, as an int, got {stream!r}")
        if not (variant := self._frame_variant()) or variant.backend != "tensorrt":
            raise PnenError(
                f"an array on the GPU needs a plan for frames, and {self.name} runs on {self._variant}: "
                "export it with --frames WxH, or copy the array to the host"
            )
        result = self._frames.run_on_device(variant, image, strength, stream or DEFAULT_STREAM)
        self._last = variant
        return result

    def _frame_variant(self) -> Variant | None:
        if self._slot.closed:
            raise PnenError("the engine is closed")
        return self._frames.variant_for(self._variant, self._chosen_precision)

    def _run(self, image: NDArray[Any], strength: float, progress: Progress | None) -> NDArray[Any]:
        pixels = image.shape[0] * image.shape[1]
        if (scores := self._spec.global_scores * pixels**2) > SLOW_SCORES:
            log.warning(
                "global attention on %.1f megapixels computes %.0f billion scores at a few "
                "billion a second on a CPU; an export with --attention window is linear in pixels",
                *(pixels / 1e6, scores / 1e9),
            )
        variant = None if takes_two_passes(self._spec, strength) else self._frame_variant()
        if variant and (frame := self._frames.run(variant, image, strength, progress)) is not None:
            self._last = variant
            return frame
        with self._slot.lock:
            while True:
                backend = self._backend()
                self._last = self._variant
                network = with_strength(partial(_run_checked, backend, self._spec), self._spec, strength)
                limits = self._max_pixels, backend.max_side
                self._tell_of_fading(image, backend)
                try:
                    return run_tiled(network, self._spec, image, *limits, progress, one_shape=self.backend == "cuda")
                except (_BackendFailure, OutOfMemory) as failure:
                    cause = failure.__cause__ if isinstance(failure, _BackendFailure) else failure
                    # Only its words are kept: its traceback holds the arrays of the attempt.
                    problem, exhausted = str(cause), isinstance(cause, OutOfMemory)
                    del cause
                self._recover(problem, exhausted, image)

    def _padded_pixels(self, image: NDArray[Any]) -> int:
        return padded(image.shape[0], self._spec) * padded(image.shape[1], self._spec)

    def _tell_of_fading(self, image: NDArray[Any], backend: Backend) -> None:
        if self._spec.tiling != "faded" or self._told_of_fading:
            return
        max_side = min(backend.max_side or math.inf, self._spec.max_side or math.inf)
        if max(image.shape[:2]) > max_side:
            cause = f"takes {max_side} pixels a side"
        elif (pixels := self._padded_pixels(image)) > max(self._max_pixels, smallest_side(self._spec) ** 2):
            needed = math.ceil(pixels * self._variant.bytes_per_pixel / 2**20)
            cause = f"would need --memory {needed} for this one"
        else:
            return
        log.warning("%s reads the whole image, but %s; it runs in tiles, whose tone may differ", self.name, cause)
        self._told_of_fading = True

    def _backend(self) -> Backend:
        """The back end, which is opened again in another process, and after memory ran out."""
        if self._slot.closed:
            raise PnenError("the engine is closed")
        if self._slot.backend:
            return self._slot.backend
        claim_device(self._variant)
        export = self._selection.export
        try:
            self._slot.backend = open_variant(self._variant, export.manifest, export.folder, self._selection.threads)
        except PnenError as error:
            if not isinstance(error, Unavailable):
                self._selection.report(str(error))
            self._switch(*self._selection.open_next())
        return self._backend()

    def _recover(self, problem: str, exhausted: bool, image: NDArray[Any]) -> None:
        """Try smaller tiles if that can help, and else the next variant."""
        tile = min(self._max_pixels, self._padded_pixels(image))
        if exhausted:
            self._slot.empty()  # a back end keeps all the memory that it has ever taken
        if exhausted and self._spec.tiles and tile > smallest_side(self._spec) ** 2:
            self._max_pixels = tile // 2
            log.warning("%s ran out of memory; trying tiles of %.2f megapixels", self._variant, self._max_pixels / 1e6)
            return
        if image.dtype.kind == "f" and (peak := float(max(image.max(), -image.min()))) > 16:
            raise PnenError(f"{problem}; expected float pixels near [0, 1], got values up to {peak:g}")  # not its fault
        self._selection.report(f"{self._variant}: {problem}")
        self._switch(*self._selection.open_next())

    def _switch(self, variant: Variant, backend: Backend) -> None:
        self._slot.empty()
        claim_device(variant)
        self._variant, self._slot.backend, self._last = variant, backend, variant
        self._max_pixels = self._memory // variant.bytes_per_pixel
        if self.fallback:
            log.warning("running %s as a fallback: %s", variant, self.fallback)
        else:
            log.info("running %s", variant)

    def close(self) -> None:
        """Free the model and its buffers."""
        with self._slot.lock:
            self._slot.closed = True
            self._slot.empty()
        self._frames.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Engine {self.name} on {self._last}>"
