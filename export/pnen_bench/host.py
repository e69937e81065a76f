"""What a frame costs the host, around a network that takes no time. No GPU can serve more frames than that allows."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pnen_runtime.backends.frame_runner import through_buffers
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.colours import with_opaque_alpha
from pnen_runtime.running.arrays import run_tiled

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


def measure_host_work(spec: ModelSpec, rounds: int) -> HostWork:
    height, width = (min(side, spec.max_side or side) for side in (HEIGHT, WIDTH))
    image = np.random.default_rng(0).integers(0, 256, (height, width, spec.channels), np.uint8)
    large = height * spec.scale, width * spec.scale
    source, target = np.empty_like(image), np.full((*large, spec.channels), 128, np.uint8)
    planes = np.full((1, spec.channels, *large), 0.5, np.float32)
    paths: list[Callable[..., object]] = [
        partial(through_buffers, source=source, target=target, compute=lambda: None),
        partial(run_tiled, lambda _: planes, spec, max_pixels=sys.maxsize),
    ]
    calls = [partial(path, picture) for path in paths for picture in (image, with_opaque_alpha(image))]
    return HostWork(width, height, *(_median_ms(call, REPEATS * rounds) for call in calls))


def _median_ms(call: Callable[[], object], count: int) -> float:
    times = []
    for _ in range(1 + count):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])
