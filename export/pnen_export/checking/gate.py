"""The accuracy gate: every variant, on its own back end, against a reference. Needs no torch."""

import logging
import math
import statistics
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_calibration.samples import Samples, Trial, on_images, trials, with_state
from pnen_runtime.backends import open_variant, probe, probe_builder
from pnen_runtime.errors import OutOfMemory, PnenError, Unavailable, WrongMachine
from pnen_runtime.exports.manifest import FAILED, NOT_VALIDATED, PASSED, Check, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.tiles import Network, run_tiled

log = logging.getLogger("pnen")

MIN_PSNR = {"fp32": 80.0, "fp16": 50.0, "bf16": 50.0, "int8": 40.0}
"""The default gates, for the worst image."""

TILED = "strip in several tiles"
BLOW_UP = 16
"""A result this many times as large as the network's usual ones is no picture, and its rounding errors are as large."""


def remembered(reference: Network) -> Network:
    """Calibration and the gate ask it for the same samples several times."""
    result = cache(lambda shape, content: reference(np.frombuffer(content, np.float32).reshape(shape).copy()))
    return lambda batch: result(batch.shape, batch.tobytes())


def without_blow_ups(samples: Samples, spec: ModelSpec, reference: Network, name: str) -> Samples:
    """Leave out the samples on which the network itself goes wild, since they cannot judge an export of it."""
    results = {key: run_tiled(reference, spec, image, sys.maxsize) for key, image in samples.items()}
    peaks = {key: float(np.abs(x).max()) if np.isfinite(x).all() else math.inf for key, x in results.items()}
    limit = BLOW_UP * max(1.0, statistics.median_low(peaks.values()))
    for key, peak in peaks.items():
        if peak > limit:
            what = "NaN or infinite values" if math.isinf(peak) else f"values up to {peak:.3g}"
            log.warning("%s itself gives %s on the sample %s, so that is left out of the gate", name, what, key)
    return {key: image for key, image in samples.items() if peaks[key] <= limit}


def gates(min_psnr: float | None, reduced: bool) -> Mapping[str, float]:
    """The gates under `--min-psnr`. With a reduced precision in the export, it lowers no other's gate."""
    if min_psnr is None:
        return MIN_PSNR
    spared = ("fp32", "bf16") if reduced else ()
    return dict.fromkeys(MIN_PSNR, min_psnr) | {precision: max(min_psnr, MIN_PSNR[precision]) for precision in spared}


def judged(variant: Variant, min_psnr: float | None = None) -> Variant:
    """The variant with the status that its recorded scores earn, under its own gate or a new one."""
    check = replace(variant.check, min_psnr=min_psnr or variant.check.min_psnr or MIN_PSNR[variant.precision])
    if (worst := check.worst_psnr) is not None:
        # Our two BF16 paths round differently and a machine measures one; the simulation covers the coarser.
        if (variant.backend, variant.precision) == ("cpu", "bf16") and check.simulated_psnr is not None:
            worst = min(worst, check.simulated_psnr)
        check = replace(check, status=PASSED if worst >= (check.min_psnr or 0) else FAILED)
    # OpenVINO gets INT8 wrong on some networks, which no simulation shows.
    needs_measuring = (variant.backend, variant.precision) == ("openvino", "int8")
    return replace(variant, check=check, auto=check.status == PASSED if needs_measuring else variant.auto)


@dataclass(frozen=True)
class Outcome:
    variant: Variant
    """With its new check."""
    worst_sample: NDArray[np.float32] | None = None


Pair = tuple[NDArray[np.float32], NDArray[np.float32]]
"""A variant's result, and the reference's."""


class Judge(ABC):
    """Scores a variant on trials that a subclass runs."""

    against: str
    """The reference's name."""

    def open(self, variant: Variant, manifest: Manifest, folder: Path) -> Any:
        return open_variant(variant, manifest, folder)

    @abstractmethod
    def measure(self, backend: Any) -> dict[str, Pair]: ...

    def sample(self, name: str) -> NDArray[np.float32] | None:
        """The network's input in that trial, if a failure can be traced on it."""
        return None

    def check(self, variant: Variant, manifest: Manifest, folder: Path, excuse: str | None = None) -> Outcome:
        """Run `variant` if this machine can and there is no `excuse`, against the `min_psnr` of its present check."""
        blank = Check(min_psnr=variant.check.min_psnr, simulated_psnr=variant.check.simulated_psnr)

        def outcome(sample: str | None = None, **found: object) -> Outcome:
            check = replace(blank, **found)  # type: ignore[arg-type]
            return Outcome(judged(replace(variant, check=check)), self.sample(sample) if sample else None)

        if excuse:
            return outcome(status=NOT_VALIDATED, note=excuse)
        try:
            backend = self.open(variant, manifest, folder)
        except PnenError as error:
            return outcome(status=_after(error, variant), note=str(error))
        plan = manifest.plan if variant.backend == "tensorrt" else None
        machine = probe_builder(plan.builder) if plan else probe(variant.backend)
        try:
            with closing(backend), np.errstate(invalid="ignore"):
                pairs = self.measure(backend)
        except PnenError as error:
            return outcome(status=_after(error, variant), note=str(error))

        scores = {name: psnr(*pair) for name, pair in pairs.items()}
        if broken := next((name for name, score in scores.items() if math.isnan(score)), None):
            return outcome(broken, status=FAILED, note=f"NaN or infinite values on {broken}")
        worst = min(scores, key=scores.__getitem__)
        return outcome(
            worst,
            worst_psnr=round(scores[worst], 2),
            mean_psnr=round(statistics.fmean(scores.values()), 2),
            max_error=max(float(np.abs(result - expected).max()) for result, expected in pairs.values()),
            note=f"worst on {worst}; {machine}, against {self.against}",
        )


class Gate(Judge):
    def __init__(self, spec: ModelSpec, samples: Samples, reference: Network, against: str) -> None:
        self.spec, self.against, self.trials = spec, against, trials(samples, spec.strength, spec.memory_frames)
        if spec.tiles:
            band, length = next(iter(samples.values()))[:21], spec.smallest_side + spec.context // 2 + 1
            self.trials[TILED] = Trial(np.pad(band, ((0, 0), (0, length), (0, 0)), "symmetric")[:, :length])
        # The reference is cut into the same tiles as a variant, so that the score is about arithmetic alone.
        self._reference = cache(partial(self._run, reference))
        for name, expected in self._reference(None).items():
            if not np.isfinite(expected).all():
                raise PnenError(f"{against} gives NaN or infinite values on {name}")

    def _run(self, network: Network, max_side: int | None) -> Samples:
        results = {}
        for name, trial in self.trials.items():
            longest = self.spec.smallest_side if name == TILED else max_side
            in_tiles = partial(run_tiled, network, self.spec, max_pixels=trial.image.size, max_side=longest)
            # In a clip, each variant reads its own last result.
            results[name] = trial.result(on_images(network, self.spec.input_channels) if trial.earlier else in_tiles)
        return results

    def measure(self, backend: Any) -> dict[str, Pair]:
        results = self._run(backend.run, backend.max_side)
        return {name: (results[name], expected) for name, expected in self._reference(backend.max_side).items()}

    def sample(self, name: str) -> NDArray[np.float32] | None:
        return with_state(self.trials[name].image, self.spec.input_channels)


def _after(error: PnenError, variant: Variant) -> str:
    """The status of a variant that would not load or run.

    The CPU runs the same graphs, so another provider's refusal speaks of that provider, not of the export: cuDNN, for
    one, is only loaded at the first convolution. And a GPU without free memory is only busy.
    """
    machine = isinstance(error, Unavailable | WrongMachine) or (
        isinstance(error, OutOfMemory) and variant.backend != "cpu"
    )
    return NOT_VALIDATED if machine or variant.backend in ("cuda", "webgpu", "openvino") else FAILED


def blocks_export(variant: Variant) -> bool:
    """BF16, WebGPU and OpenVINO come unasked with every export, so failing only rules them out."""
    unasked = variant.precision == "bf16" or variant.backend in ("webgpu", "openvino")
    return variant.check.status == FAILED and not unasked


def describe_failure(variant: Variant) -> str:
    check = variant.check
    if check.worst_psnr is None:
        return f"{variant} fails the gate: {check.note}"
    where = check.note.partition(";")[0]
    return f"{variant} fails the gate with {check.worst_psnr:.1f} dB, below {check.min_psnr:g} ({where})"
