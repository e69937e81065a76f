"""Ordering the CPU's variants by a race, for a network on which the usual order may be wrong. Needs no torch."""

import logging
import math
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnen_runtime.backends import Backend, open_variant
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import PASSED, Manifest, Variant
from pnen_runtime.openvino_package import as_in_a_long_job

log = logging.getLogger("pnen")

SIDES = (64, 128, 256)
LONG_ENOUGH = 0.1
"""Seconds. The picture grows until a run takes this long."""
ROUNDS = 3
MARGIN = 1.1
"""A variant passes one that usually comes before it only if it is this many times as fast."""


def _seconds(backend: Backend, channels: int, side: int) -> float:
    batch = np.random.default_rng(0).uniform(0.4, 0.6, (1, channels, side, side)).astype(np.float32)
    start = time.perf_counter()
    backend.run(batch)
    return time.perf_counter() - start


def race(variants: list[Variant], manifest: Manifest, folder: Path) -> dict[Variant, float]:
    """The best time of each. They take turns, so that a busy machine slows them all alike."""
    spec = manifest.model
    with ExitStack() as stack, as_in_a_long_job():
        backends = {v: stack.enter_context(closing(open_variant(v, manifest, folder))) for v in variants}
        first = backends[min(variants, key=lambda variant: variant.backend != "cpu")]  # which compiles nothing
        sides = [min(side, spec.max_side or side) for side in SIDES]
        side = next((side for side in sides if _seconds(first, spec.input_channels, side) > LONG_ENOUGH), sides[-1])
        times = dict.fromkeys(variants, math.inf)
        for variant in variants * ROUNDS:
            times[variant] = min(times[variant], _seconds(backends[variant], spec.input_channels, side))
    return times


def by_speed(manifest: Manifest, folder: Path) -> Manifest:
    """Those that passed the gate on this CPU change places among themselves. The rest stay where they are."""
    usual = [v for v in manifest.variants if v.auto and v.backend in ("cpu", "openvino") and v.check.status == PASSED]
    try:
        times = race(usual, manifest, folder) if len(usual) > 1 else {}
    except PnenError as error:
        log.warning("keeping the usual order of the variants, since they cannot be timed: %s", error)
        return manifest
    ranked: list[Variant] = []
    while left := [variant for variant in times if variant not in ranked]:
        ranked.append(next(v for v in left if times[v] <= MARGIN * min(map(times.__getitem__, left))))
    if ranked and ranked[0] != usual[0]:
        log.info(
            "%s comes first on the CPU: it is %.1f× as fast as %s here",
            ranked[0],
            times[usual[0]] / times[ranked[0]],
            usual[0],
        )
    places = iter(ranked)
    variants = tuple(next(places) if variant in times else variant for variant in manifest.variants)
    return replace(manifest, variants=variants, about=manifest.about | {"order": "measured"})
