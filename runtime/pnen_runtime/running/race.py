"""Racing libpnen's kernels against the stock graph, on a kind of CPU where nobody has timed them.

The times are kept in the cache, in a file that runtime/c/src/race.c reads and writes too.
"""

import hashlib
import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from time import perf_counter, thread_time

import numpy as np

from ..atomic import atomic_write
from ..backends import cpu, open_variant
from ..backends.base import Backend
from ..backends.session import onnxruntime
from ..cache import cache_folder
from ..errors import PnenError
from ..exports.export_files import Export
from ..exports.manifest import Variant
from ..hardware import cpu_name
from ..version import __version__

log = logging.getLogger("pnen")

FIRST_SIDE, LAST_SIDE = 32, 256
LONG_ROUND = 0.1
"""Seconds. The image grows until a round takes this long, so that a slow CPU or a large model races on a small one."""
MOST_REPEATS, LONG_RACE = 3, 0.7
"""The last round is repeated so often, or until the race has taken so many seconds."""


def fastest_first(variants: Sequence[Variant], export: Export) -> list[Variant]:
    """`variants`, with the contenders changing places by their times. Without a result the order stands."""
    ordered = list(variants)
    with suppress(PnenError):  # a variant that does not work says so when its turn comes
        if cpu.must_race() and len(places := _contenders(variants)) > 1:
            field = [variants[place] for place in places]
            file = _times_file_for(field)
            times = _recall(file, len(field)) or _race_and_store(field, export, file)
            for place, rank in zip(places, sorted(range(len(field)), key=times.__getitem__), strict=True):
                ordered[place] = field[rank]
    return ordered


def _contenders(variants: Sequence[Variant]) -> list[int]:
    """The places of the kernels that run here, and of the first stock graph on the CPU."""
    places: list[int] = []
    for place, variant in enumerate(variants):
        if variant.backend == "cpu" and variant.check.trusted:
            if not variant.kernels:
                return [*places, place]
            with suppress(PnenError):
                cpu.probe_kernels(variant.precision)
                places.append(place)
    return places


def _times_file_for(field: Sequence[Variant]) -> Path:
    lines = [cpu_name(), __version__, onnxruntime().__version__, *(f"{v.precision} {v.graph.sha256}" for v in field)]
    return cache_folder() / "races" / hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()[:32]


def _recall(file: Path, count: int) -> list[int] | None:
    """Each line starts with a contender's microseconds. The rest is for people."""
    with suppress(OSError, ValueError):
        times = [int(line.partition(b" ")[0]) for line in file.read_bytes().split(b"\n")[:-1]]
        return times if len(times) == count else None
    return None


def _write(file: Path, text: str) -> None:
    with atomic_write(file) as opened:
        opened.write(text.encode(errors="replace"))


def _race_and_store(field: Sequence[Variant], export: Export, file: Path) -> list[int]:
    _write(file, "")  # if the result cannot be kept, every load would pay for a race, and might choose anew
    with ExitStack() as stack:
        # On this thread alone, so that its CPU time counts, which other work on the machine hardly changes.
        backends = [stack.enter_context(closing(open_variant(v, export.manifest, export.folder, 1))) for v in field]
        times = [math.ceil(seconds * 1e6) for seconds in _race(backends, export.manifest.model.channels)]
    _write(file, "".join(f"{time} {variant}\n" for time, variant in zip(times, field, strict=True)))
    log.info("timed %s on this CPU; %s has the result", ", ".join(map(str, field)), file)
    return times


def _race(backends: Sequence[Backend], channels: int) -> list[float]:
    """Each one's best time."""
    start, side = perf_counter(), FIRST_SIDE
    while sum(best := _round(backends, channels, side)) < LONG_ROUND and side < LAST_SIDE:
        side *= 2
    for _ in range(MOST_REPEATS):  # at least once, since the first run at a size also allocates its memory
        best = list(map(min, best, _round(backends, channels, side)))
        if perf_counter() - start > LONG_RACE:
            break
    return best


def _round(backends: Sequence[Backend], channels: int, side: int) -> list[float]:
    image = (np.arange(channels * side * side) * 37 % 256 / 255).astype(np.float32).reshape(1, channels, side, side)
    times = []
    for backend in backends:
        start = thread_time()
        backend.run(image)
        times.append(thread_time() - start)
    return times
