"""Which pictures take an export's graph or plan for frames, and what happens when that fails."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Unavailable
from ..backends.frames import open_frames
from ..errors import PnenError
from ..exports.manifest import Variant
from ..pixels.colours import has_alpha
from .arrays import Progress
from .device_arrays import new_like, view_of
from .processes import Slot, claim_device
from .selection import Selection

log = logging.getLogger("pnen")


class FramePath:
    """Frames run on the back end that the engine has chosen for other pictures, and are opened at the first one."""

    def __init__(self, selection: Selection, memory: int) -> None:
        self._selection, self._memory, self._slot = selection, memory, Slot()
        self._opened: Variant | None = None
        self._given_up: set[Variant] = set()

    def variant_for(self, running: Variant, precision: str) -> Variant | None:
        """The one that goes with the engine's variant, and with the precision that the user chose."""
        export = self._selection.export
        if (frames := export.manifest.frames) is None:
            return None
        for variant in frames.variants:
            allowed = precision in ("auto", variant.precision) and (variant.auto or export.wants_frames)
            if variant.backend == running.backend and allowed and variant.check.trusted:
                return None if variant in self._given_up else variant
        return None

    def run(
        self, variant: Variant, image: NDArray[Any], strength: float, progress: Progress | None
    ) -> NDArray[Any] | None:
        """None if the picture does not fit, or if the variant fails. No lock is held while it computes."""
        colours = *image.shape[:2], image.shape[2] - has_alpha(image)
        if image.dtype != np.uint8 or colours != self._shape() or not (backend := self._backend(variant)):
            return None
        if progress:
            progress(0, 1)
        try:
            result = backend.run_frame(image, strength)
        except PnenError as error:
            with self._slot.lock:
                if self._slot.backend is backend:  # else another thread has closed it
                    self._give_up(variant, error)
            return None
        if progress and result is not None:
            progress(1, 1)
        return result

    def run_on_device(self, variant: Variant, image: Any, strength: float, stream: int) -> Any:
        source, shape = view_of(image, stream), self._shape()
        if source.shape != shape and (*source.shape, 1) != shape:
            raise ValueError(
                f"an array on the GPU must have the shape of the plan for frames, {shape}, got {source.shape}"
            )
        if not (backend := self._backend(variant)):
            raise PnenError(f"an array on the GPU needs the plan for frames, and {variant} cannot run")
        scale = self._selection.export.manifest.model.scale
        result = new_like(image, (shape[0] * scale, shape[1] * scale, *source.shape[2:]))
        target = view_of(result, stream)
        backend.run_on_device(source.address, target.address, strength, stream)
        return result

    def _shape(self) -> tuple[int, int, int]:
        manifest = self._selection.export.manifest
        assert manifest.frames
        return manifest.frames.height, manifest.frames.width, manifest.model.channels

    def _backend(self, variant: Variant) -> Any:
        with self._slot.lock:
            if self._slot.closed or variant in self._given_up:
                return None
            if not self._slot.backend or variant != self._opened:
                self._slot.empty()
                claim_device(variant)
                try:
                    self._slot.backend, self._opened = self._open(variant), variant
                except PnenError as error:
                    self._give_up(variant, error)
            return self._slot.backend

    def _open(self, variant: Variant) -> Any:
        """A plan's memory was settled when it was built, so the budget is for the others."""
        export, pixels = self._selection.export, self._shape()[0] * self._shape()[1]
        if variant.backend != "tensorrt" and (needed := pixels * variant.bytes_per_pixel) > self._memory:
            raise Unavailable(f"a frame needs --memory {(needed >> 20) + 1}")
        backend = open_frames(variant, export.manifest.for_frames(), export.folder, self._selection.threads)
        if backend.max_side and pixels > backend.max_side**2:
            backend.close()
            raise Unavailable("a frame is too large for the device's buffers")
        log.info("running %s on frames", variant)
        return backend

    def _give_up(self, variant: Variant, error: PnenError) -> None:
        self._slot.empty()
        expected = isinstance(error, Unavailable)
        if not expected:
            self._selection.report(f"{variant}: {error}")
        self._given_up.add(variant)
        quiet = expected and not self._selection.export.wants_frames
        log.log(logging.INFO if quiet else logging.WARNING, "frames run without %s: %s", variant, error)

    def close(self) -> None:
        with self._slot.lock:
            self._slot.closed = True
            self._slot.empty()
