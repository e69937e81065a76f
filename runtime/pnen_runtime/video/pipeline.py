"""A clip from file to file: it is processed in parts, which are then joined without encoding again."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import PnenError
from ..images.processing import Model
from . import parts as keeping
from .containers import container_for
from .encoding import Coded, Coding
from .making import PartMaker
from .parts import Parts, Summary, remove_parts
from .pipes import Pipe
from .reading import Clip, open_clip
from .recipe import Recipe
from .stretch import Span, frames_in, parts_of
from .writing import open_writer, writing_errors

log = logging.getLogger("pnen")

Progress = Callable[[int, int | None], None]
"""Is called with the frames that are done, and how many are expected."""


@dataclass(frozen=True)
class Missing:
    """The parts of a clip that are still to be made, by their numbers."""

    clip: Clip
    recipe: Recipe
    parts: Parts
    spans: dict[int, Span]
    advance: Callable[[int], None]
    """Is to be told of each further number of frames that are done."""


def process_video(
    source: Path | Pipe,
    output: Path | Pipe,
    model: Model,
    *,
    progress: Progress | None = None,
    at_once: int = 1,
    make_parts: Callable[[Missing], float] | None = None,
    keep_parts: bool = False,
    **settings: Any,
) -> Summary:
    """Write `source` with `model` applied to each frame, or raise PnenError and write no output.

    `model` takes a `Frame`, or H×W×3 or H×W×4 pixels, and returns the same kind. `settings` are those of `Recipe`,
    where `identity` makes a stopped run carry on. A pipe carries Y4M, and gets each frame as it is done.
    `make_parts` has the parts made elsewhere, and returns any seconds in the model that they do not record.
    """
    recipe = Recipe(**settings)
    container = container_for(output) if isinstance(output, Path) else None
    with enough_memory(source), open_clip(source, recipe.max_pixels, recipe.start, recipe.duration) as clip:
        counter = _Counter(clip, recipe, progress)
        maker = PartMaker(clip, model, recipe, container, str(output), at_once, counter.before_frame)
        spans = parts_of(clip.times, clip.stretch, [time for time, _ in clip.timeline.keys])
        if recipe.identity and isinstance(clip.source, Path) and isinstance(output, Path):
            patience = 0 if make_parts else keeping.PATIENCE
            with closing(Parts(clip.source, output, recipe, patience)) as parts:
                missing = Missing(clip, recipe, parts, _missing(parts, spans, counter), counter.advance)
                seconds = make_parts(missing) if make_parts else _make_here(missing, maker)
                summary = _joined(clip, recipe, parts, len(spans), output, maker.coding)
                summary.seconds += seconds
            if not keep_parts:
                remove_parts(output)
        else:
            summary = _streamed(maker, spans, output)
    if progress:
        progress(summary.frames, summary.frames)
    return summary


@contextmanager
def enough_memory(source: object) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise PnenError(f"{source}: not enough memory to process it") from error


class _Counter:
    def __init__(self, clip: Clip, recipe: Recipe, progress: Progress | None) -> None:
        by_rate = round(recipe.duration * clip.rate) if recipe.duration < math.inf else None
        self.done, self.expected, self._progress = 0, len(frames_in(clip.times, clip.stretch)) or by_rate, progress

    def advance(self, frames: int) -> None:
        self.done += frames
        if self._progress:
            self._progress(self.done, self.expected and max(self.expected, self.done + 1))

    def before_frame(self) -> None:
        self.advance(0)
        self.done += 1


def _missing(parts: Parts, spans: list[Span], counter: _Counter) -> dict[int, Span]:
    done = [parts.summary(number) for number in range(len(spans))]
    counter.done = sum(summary.frames for summary in done if summary)
    if frames := counter.done + len(parts.kept_frames()):
        log.info("carrying on from %s, which holds %d of %d frames", parts.folder, frames, counter.expected or frames)
    elif parts.found()[1]:
        log.info("%s is of another input, model or settings, and is not used", parts.folder)
    return {number: span for number, span in enumerate(spans) if not done[number]}


def _make_here(missing: Missing, maker: PartMaker) -> float:
    for number, span in missing.spans.items():
        maker.make_part(number, span, missing.parts)
    return 0


def _joined(clip: Clip, recipe: Recipe, parts: Parts, count: int, output: Path, coding: Coding | None) -> Summary:
    summaries = [summary for number in range(count) if (summary := parts.summary(number))]
    if len(summaries) < count:
        raise PnenError(f"cannot write {output}: a part is missing from {parts.folder}")
    with writing_errors(str(output)):
        coding = coding or Coding(clip, container_for(output), max(each.size for each in summaries), recipe)
    scratch = parts.folder if parts.folder.is_dir() else None  # what a kill leaves there goes with the parts
    with open_writer(output, scratch) as writer:
        for number in range(count):
            for packet in parts.packets(number):
                writer.write(coding, packet)
    return _total(summaries, writer.notices)


def _streamed(maker: PartMaker, spans: list[Span], output: Path | Pipe) -> Summary:
    def write(packet: Coded) -> None:
        assert maker.coding
        writer.write(maker.coding, packet)

    with open_writer(output) as writer:
        summaries = [maker.encode(span, write) for span in spans]
    return _total(summaries, writer.notices)


def _total(summaries: list[Summary], final: Callable[[Iterable[str]], list[str]]) -> Summary:
    """Each part tells of a change in the clip at the time when it first met it. Only the earliest is kept."""
    notices: dict[str, str] = {}
    for notice in (notice for summary in summaries for notice in summary.notices):
        notices.setdefault(re.sub(r" at [\d.]+ s", "", notice), notice)
    frames, seconds = sum(each.frames for each in summaries), sum(each.seconds for each in summaries)
    return Summary(max(each.size for each in summaries), frames, seconds, tuple(final(notices.values())))
