"""Image files as input and target pairs."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from tqdm import tqdm

from pnen_runtime.arrays import all_finite
from pnen_runtime.cache import trim_cache
from pnen_runtime.errors import PnenError
from pnen_runtime.hardware import usable_cores
from pnen_runtime.images import read_image
from pnen_runtime.images.processing import is_plain, nominal_colours
from pnen_runtime.images.tones.ranges import find_range, shared_range
from pnen_runtime.pixels.conversion import with_channels

from .folders import Source
from .tasks import Task

log = logging.getLogger("pnen")

MAX_VALIDATION_IMAGES = 16


@dataclass(frozen=True)
class Pair:
    """H×W×C arrays of unsigned integers, or floats in [0, 1]. The target is a whole multiple of the input's size."""

    path: Path
    input: NDArray[Any]
    target: NDArray[Any]
    strength: float = 1.0
    """The target is that of the task at this strength."""
    greyed: bool = False
    """The file is in colour, and the arrays are not."""
    trimmed: bool = False
    """A few rows or columns were cut off, to make the sizes fit."""

    @property
    def scale(self) -> int:
        return self.target.shape[0] // self.input.shape[0]


Job = Callable[[], Pair]
Share = Callable[[Callable[[list[Job]], Iterator[Any]], list[Job]], Iterator[Any]]
"""Spreads jobs over several processes, as `Team.share_out` does."""


class _Unusable(PnenError):
    """A file that training can do without, though a test set cannot."""


def _samples(paths: list[Path]) -> list[NDArray[Any]]:
    """The colours of files that share one range: in their own type where they span it, and else as floats in [0, 1]."""
    pictures = [read_image(path) for path in paths]
    for path, picture in zip(paths, pictures, strict=True):
        if not all_finite(picture.pixels):
            raise PnenError(f"{path} holds NaN or infinite values")
    ranges = [find_range(picture) for picture in pictures]
    if len({picture.pixels.dtype for picture in pictures}) == 1:
        ranges = [shared_range(ranges)] * len(ranges)
    results = []
    for path, picture, tones in zip(paths, pictures, ranges, strict=True):
        if picture.pixels.dtype.kind == "u" and is_plain(picture, tones):
            results.append(with_channels(picture.pixels, None))
            continue
        values, notices = nominal_colours(picture, tones)
        results.append(values)
        for notice in notices:
            log.warning("%s: %s", path, notice)
    return results


def load_pair(task: Task, source: Source, channels: int | None) -> Pair:
    """Read one source with `channels` channels, or with its own when that is None. Alpha is dropped."""
    path, target_path = source
    try:
        own, *targets = _samples([file for file in source if file])
    except PnenError as error:
        raise _Unusable(str(error)) from error
    image = with_channels(own, channels)
    target = with_channels(targets[0], image.shape[2]) if targets else None
    (height, width), scale = image.shape[:2], task.scale
    if min(height, width) < scale:
        raise _Unusable(f"{path} is {width}×{height}, too small to shrink by {scale}")
    greyed = own.shape[2] > image.shape[2]
    if target is None:
        return Pair(path, *task.pair(image), greyed=greyed)
    # Shrinking rounds a size up or down, so either side may have a little left over.
    scale = max(1, round(max(target.shape[:2]) / max(height, width)))
    if any(abs(large - small * scale) >= scale for large, small in zip(target.shape[:2], (height, width), strict=True)):
        raise PnenError(
            f"{target_path} is {target.shape[1]}×{target.shape[0]}, which is neither the size of {path} "
            f"({width}×{height}) nor a whole multiple of it"
        )
    trimmed = target.shape[:2] != (height * scale, width * scale)
    height, width = min(height, len(target) // scale), min(width, target.shape[1] // scale)
    if not height * width:
        raise _Unusable(f"{target_path} is too small")
    return Pair(path, image[:height, :width], target[: height * scale, : width * scale], 1.0, greyed, trimmed)


def report_trimmed(paths: list[Path]) -> None:
    if paths:
        log.warning(
            "trimmed the right or bottom edge of %d pairs whose sizes are not exact multiples, such as %s",
            *(len(paths), paths[0]),
        )


def find_scale(task: Task, sources: list[Source]) -> int:
    """The task's own, or for `pairs` that of the first pair that can be read."""
    for source in sources if task.kind.reads_targets else ():
        with suppress(_Unusable):  # `load_pairs` reports it
            return load_pair(task, source, None).scale
    return task.scale


def _outcome(job: Job) -> Pair | PnenError:
    try:
        return job()
    except PnenError as error:
        return error


def _on_all_cores(jobs: list[Job]) -> Iterator[Pair | PnenError]:
    pool = ThreadPoolExecutor(usable_cores())
    try:
        yield from pool.map(_outcome, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _results(jobs: list[Job], doing: str, share: Share | None) -> Iterator[Pair]:
    """The result of each job, in order. A file that cannot be used is reported by name."""
    outcomes = share(_on_all_cores, jobs) if share else _on_all_cores(jobs)
    for outcome in tqdm(outcomes, doing, len(jobs), unit="image", disable=None, leave=False):
        if isinstance(outcome, _Unusable):
            log.warning("skipped: %s", outcome)
        elif isinstance(outcome, PnenError):
            raise outcome
        else:
            yield outcome
    trim_cache()


def load_pairs(task: Task, sources: list[Source], channels: int, share: Share | None = None) -> Iterator[Pair]:
    """Every source that can be used, in order."""
    return _results([partial(load_pair, task, source, channels) for source in sources], "preparing targets", share)


def at_strengths(task: Task, pairs: list[Pair], low: float, high: float, share: Share | None = None) -> list[Pair]:
    """Each pair once more, at one of the strengths in turn.

    Those are the ends of the range and the powers of two between. L0 doubles its β from 2λ up, so at any other
    strength it takes other steps, and its result differs in ways that no network can learn from the stretch.
    Every other turn goes to a `low` below 1, whose stretch gives more contrast than any photo has.
    """
    levels = sorted({low, high, *(2.0**power for power in range(-6, 7) if low < 2.0**power < high)} - {1.0})
    if low < 1:
        levels = [level for other in levels[1:] for level in (low, other)] or levels

    def again(pair: Pair, strength: float) -> Pair:
        return replace(pair, target=task.at(strength).pair(pair.input)[1], strength=strength)

    jobs: list[Job] = [partial(again, *turn) for turn in zip(pairs, cycle(levels))]
    return list(_results(jobs, "preparing strengths", share))


def held_out(pairs: list[Pair]) -> tuple[list[Pair], list[Pair]]:
    """Hold out every n-th image by name, whatever the seed, so that runs can be compared."""
    if len(pairs) == 1:
        log.warning("there is only one image, so validation uses the training image")
        return pairs, pairs
    every = max(20, -(-len(pairs) // MAX_VALIDATION_IMAGES))
    return [pair for index, pair in enumerate(pairs) if index % every], pairs[::every]
