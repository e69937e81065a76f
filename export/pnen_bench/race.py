"""Timing the contenders in turns, after a heat in which each peer finds its best settings."""

import logging
import statistics
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.metrics import psnr

from .field import PLAIN, Contender, Setup
from .runner import Runner

log = logging.getLogger("pnen")


@dataclass(frozen=True)
class Row:
    name: str
    kind: str
    seconds: float
    fastest: float
    slowest: float
    load_seconds: float
    """With the first run, which is on one patch for those that take patches."""
    peak_bytes: int | None
    psnr: float | None
    """From FP32 PyTorch by the same method."""
    filter_psnr: float | None
    """From the filter that the model imitates."""
    target_psnr: float | None
    """From the task's right answer: the filter's result, or the photo before its noise or shrinking."""


def sized(image: NDArray[np.float32], height: int, width: int) -> NDArray[np.float32]:
    """The image, cropped or mirrored to that size."""
    return np.pad(image[:height, :width], ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width].copy()


def heat(peer: Contender, setup: Setup, image: NDArray[np.float32]) -> float:
    """Seconds for a patch, at best; or for the image, where the peer takes it whole."""
    count = 1
    if setup.patches and peer.takes_patches:
        (size, stride), count = setup.patches, max(4, peer.batch, 2 * peer.streams)
        image = sized(image, size, size + stride * (count - 1))
    with Runner(peer, setup) as runner:
        runs = [runner.run(image) for _ in range(3)]
    if not np.isfinite(runs[-1][1]).all():
        raise PnenError(f"{peer.name} failed: its output is not finite")
    return min(seconds for seconds, _ in runs) / count


def race(
    contenders: list[Contender],
    setup: Setup,
    image: NDArray[np.float32],
    rounds: int,
    ours: NDArray[np.float32],
    target: NDArray[np.float32] | None,
) -> list[Row]:
    """`ours` is PyTorch's result by our method. Peers on patches are compared with FP32 PyTorch if it takes part."""
    times: dict[Contender, list[float]] = {contender: [] for contender in contenders}
    results, loads = {}, {}
    with ExitStack() as stack:
        runners = [stack.enter_context(Runner(contender, setup)) for contender in contenders]
        for runner in runners:  # some runtimes compile at their first run
            side = setup.patches[0] if setup.patches and runner.contender.takes_patches else None
            first = image[:side, :side]
            loads[runner.contender] = runner.load_seconds + runner.run(first)[0]
        for runner in tqdm(runners * rounds, "timing", disable=None, leave=False):
            if runner.contender in times:
                try:
                    seconds, results[runner.contender] = runner.run(image)
                    times[runner.contender].append(seconds)
                except PnenError as error:
                    log.warning("%s", error)
                    del times[runner.contender]
        peaks = {runner.contender: runner.peak_bytes() for runner in runners if runner.contender in times}
    if not any(contender.is_peer for contender in times):
        raise PnenError("no peer can run this size")

    eager = (results[c] for c in times if c.is_reference)
    theirs = next(eager, None) if setup.patches else ours
    filtered = next((results[c] for c in times if c.kind == "filter"), None)
    target = target if filtered is None else filtered
    rows = []
    for contender, timed in times.items():
        result, expected = results[contender], {"pnen": ours, "graph": ours, "filter": None}.get(contender.kind, theirs)
        agreement = None if expected is None else psnr(result, expected)
        quality = None if target is None or contender.kind == "filter" else psnr(result.clip(0, 1), target)
        spread = statistics.median(timed), min(timed), max(timed)
        scores = agreement, None if filtered is None else quality, quality
        rows.append(Row(contender.name, contender.kind, *spread, loads[contender], peaks[contender], *scores))
    return rows


def fastest_by_each_method(rows: list[Row]) -> list[Row]:
    slowest_first = sorted(rows, key=lambda row: row.seconds, reverse=True)
    fastest = {PLAIN if row.kind in PLAIN else row.kind: row for row in slowest_first}
    return [row for row in rows if row in fastest.values()]


@dataclass(frozen=True)
class Ratio:
    against: str
    peer: str
    times: float | None
    """The peer's median time over that of pnen's own choice. None while a stronger peer is missing."""


def ratios(rows: list[Row], complete: bool) -> list[Ratio]:
    """`complete`: every stock runtime that might be the best took part."""
    ours, found = next((row for row in rows if row.kind == "pnen"), None), []
    for against, kinds in (
        ("the best stock runtime on the same graph", ("graph",)),
        ("the filter itself", ("filter",)),
        ("the authors' method on its best runtime", PLAIN),
    ):
        if ours and (best := min((row for row in rows if row.kind in kinds), key=lambda r: r.seconds, default=None)):
            found.append(
                Ratio(against, best.name, best.seconds / ours.seconds if complete or best.kind == "filter" else None)
            )
    return found
