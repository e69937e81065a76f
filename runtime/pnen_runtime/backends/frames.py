"""Back ends for NAME.frames.onnx and its plan, which take and give 8-bit pixels."""

import threading
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..errors import PnenError
from ..exports.manifest import Manifest, Variant
from ..exports.spec import STRENGTH, ModelSpec
from ..pixels.colours import Pixels, has_alpha, take_colours, with_opaque_alpha
from . import open_variant


class FrameBackend(Protocol):
    """Any thread may call it at any time."""

    shape: tuple[int, int] | None
    """The height and width of every input, if it takes no other."""
    max_side: int | None
    """It takes as many pixels as a square of this side, if there is a limit."""

    def run_frame(self, image: Pixels, strength: float) -> Pixels | None:
        """H×W×C with the model's channels and perhaps alpha, to a new image. None if that alpha is not opaque."""

    def close(self) -> None: ...


def open_frames(variant: Variant, manifest: Manifest, folder: Path, threads: int | None = None) -> FrameBackend:
    """`open_variant`, for what `Manifest.for_frames` lists."""
    backend: Any = open_variant(variant, manifest, folder, threads)
    return backend if variant.backend == "tensorrt" else GraphFrames(backend, manifest.model)


class GraphFrames:
    """The graph in an onnxruntime session. A contiguous picture without alpha goes in and out with no copy."""

    shape: tuple[int, int] | None = None

    def __init__(self, session: Any, spec: ModelSpec) -> None:
        self.max_side: int | None = session.max_side
        self._session, self._spec, self._lock = session, spec, threading.Lock()
        self._colours = np.empty(0, np.uint8)

    def run_frame(self, image: Pixels, strength: float) -> Pixels | None:
        shape, scale, colours = (*image.shape[:2], self._spec.channels), self._spec.scale, image
        others = {STRENGTH: np.array([strength], np.float32)} if self._spec.strength else {}
        with self._lock:
            if has_alpha(image) or not image.flags.c_contiguous:
                if self._colours.shape != shape:
                    self._colours = np.empty(shape, np.uint8)
                if not take_colours(image, colours := self._colours):
                    return None
            result = self._session.run(colours[None], **others)
        if result.shape != (promised := (1, shape[0] * scale, shape[1] * scale, shape[2])):
            raise PnenError(f"its output is {result.shape}, and the manifest promises {promised}")
        return with_opaque_alpha(result[0]) if has_alpha(image) else result[0]

    def close(self) -> None:
        with self._lock:
            self._session.close()
