"""What a frame costs the host, around a network that takes no time. No GPU can serve more frames than that allows."""

import statistics
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from pnen_runtime import hosting
from pnen_runtime.backends import open_frames
from pnen_runtime.exports.manifest import File, Frames, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.tiles import run_runner

WIDTH, HEIGHT = 1920, 1080
REPEATS = 3
"""For each round of the benchmark."""


@dataclass(frozen=True)
class HostWork:
    """Medians, for 8-bit pixels. Copies between the host and a GPU are not in them."""

    width: int
    height: int
    frames_ms: float
    """Into and out of the buffers of a plan for frames. The strength is applied inside that."""
    frames_alpha_ms: float
    planes_ms: float
    """To and from the planes of floats that every other variant takes, at strength 1."""
    planes_alpha_ms: float


class _Idle:
    """A back end that computes nothing, with buffers as a plan for frames has them."""

    max_side: int | None = None

    def __init__(self, size: int, scale: int) -> None:
        self._buffers = [np.full(length, 128, np.uint8) for length in (size, size * scale**2)]

    def run(self, batch: object, result: object) -> None:
        pass

    def run_frame(self, move: Callable[[int, int, Callable[[], None]], None], strength: float, state: None) -> None:
        move(self._buffers[0].ctypes.data, self._buffers[1].ctypes.data, lambda: None)

    def close(self) -> None:
        pass


def measure_host_work(spec: ModelSpec, rounds: int) -> HostWork:
    height, width = (min(side, spec.max_side or side) for side in (HEIGHT, WIDTH))
    image = np.random.default_rng(0).integers(0, 256, (height, width, spec.channels), np.uint8)
    idle, variant = _Idle(image.size, spec.scale), Variant("tensorrt", "fp16", File("none", ""), 1)
    manifest = Manifest(replace(spec, memory_frames=0), variant.graph, (), frames=Frames(width, height, (variant,)))
    with (
        patch.dict(hosting.STAND_INS, tensorrt=lambda _: idle),
        closing(open_frames(variant, manifest, Path())) as plan,
    ):
        paths: list[Callable[..., object]] = [
            lambda frame: plan.run_frames(frame[None], 1),
            partial(run_runner, idle, spec),
        ]
        pictures = image, np.pad(image, ((0, 0), (0, 0), (0, 1)), constant_values=255)
        calls = [partial(path, picture) for path in paths for picture in pictures]
        return HostWork(width, height, *(_median_ms(call, REPEATS * rounds) for call in calls))


def _median_ms(call: Callable[[], object], count: int) -> float:
    times = []
    for _ in range(1 + count):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])
