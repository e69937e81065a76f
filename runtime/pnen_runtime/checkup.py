"""Whether each back end gives the right picture on this machine, and how fast: the work of `pnen-info --check`."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .backends import open_variant, probe
from .choices import BACKENDS
from .engine import Engine, load
from .errors import PnenError, Unavailable
from .exports.finding import open_export
from .exports.manifest import Variant
from .exports.shipped import PHOTO
from .images import read_image
from .pixels.conversion import to_float
from .pixels.metrics import psnr
from .tiles import run_tiled

WIDTH, HEIGHT = 1920, 1080
SECONDS = 0.2
"""For timing one variant. One that cannot do a whole frame in about that time is timed on a part, and scaled."""
LEAST_PSNR = 50.0
"""For a variant whose manifest records no gate."""


@dataclass(frozen=True)
class Finding:
    model: str
    backend: str
    precision: str
    min_psnr: float
    psnr: float | None = None
    """Against the standard graph in FP32 on the CPU."""
    frames_per_second: float | None = None
    """Of 8-bit RGB at 1920×1080."""
    timed_on: str | None = None
    error: str | None = None

    @property
    def passed(self) -> bool:
        return self.psnr is not None and self.psnr >= self.min_psnr


@dataclass(frozen=True)
class BackendState:
    works: bool
    broken: bool
    """It is installed, and does not start."""
    description: str


def backend_states() -> dict[str, BackendState]:
    states = {}
    for backend in BACKENDS:
        try:
            states[backend] = BackendState(True, False, probe(backend))
        except PnenError as error:
            states[backend] = BackendState(False, not isinstance(error, Unavailable), str(error))
    return states


@cache
def _photo() -> NDArray[np.uint8]:
    pixels = read_image(PHOTO).pixels
    return np.pad(pixels, ((0, HEIGHT - pixels.shape[0]), (0, WIDTH - pixels.shape[1]), (0, 0)), "symmetric")


def check_model(source: str, backends: Sequence[str]) -> Iterator[Finding]:
    """Each variant that `auto` might choose on one of those back ends."""
    export, grain = open_export(source), np.random.default_rng(0).normal(0, 0.02, (97, 131, 3)).astype(np.float32)
    manifest, image = export.manifest, (to_float(_photo()[150:247, 280:411]) + grain).clip(0, 1)
    with closing(open_variant(Variant("cpu", "fp32", manifest.portable, 1), manifest, export.folder)) as reference:
        expected = run_tiled(reference.run, manifest.model, image, sys.maxsize)
    planned = manifest.plan and manifest.plan.precision
    usable = [v for v in manifest.variants if v.auto and v.check.trusted]
    usable = [v for v in usable if v.backend != "tensorrt" or v.precision == planned]
    for backend in backends:
        gates, absent = {v.precision: v.check.min_psnr or LEAST_PSNR for v in usable if v.backend == backend}, []
        for precision, gate in gates.items():
            finding = Finding(export.name, backend, precision, gate)
            try:
                with load(source, backend=backend, precision=precision, strict=True) as engine:
                    score, (rate, size) = round(psnr(engine(image), expected), 1), _rate(engine)
                yield replace(finding, psnr=score, frames_per_second=float(f"{rate:.3g}"), timed_on=size)
            except Unavailable as error:  # such as BF16 on a CPU without it
                absent.append(replace(finding, error=str(error)))
            except PnenError as error:
                yield replace(finding, error=str(error))
        if len(absent) == len(gates):  # a back end that ran nothing has not passed
            yield from absent


def _seconds(engine: Engine, image: NDArray[Any]) -> float:
    start = time.perf_counter()
    engine(image)
    return time.perf_counter() - start


def _rate(engine: Engine) -> tuple[float, str]:
    """The first run at a size also allocates, and on a GPU compiles, so the best of several counts."""
    for divisor in (8, 4, 2, 1):
        image, best = _photo()[: HEIGHT // divisor, : WIDTH // divisor], math.inf
        for repeat in range(2 if divisor > 1 else 20):
            best = min(best, _seconds(engine, image))
            if best * repeat > SECONDS:
                break
        if 4 * best > SECONDS:
            break
    return 1 / (best * divisor**2), f"{WIDTH // divisor}x{HEIGHT // divisor}"
