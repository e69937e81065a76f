"""What a worker runs. It keeps its model, and each of its threads an open clip, from one call to the next."""

import logging
import logging.handlers
import os
import threading
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..batch.calling import JobModel
from ..batch.jobs import Job, Outcome, Settings, size_of
from ..batch.models import EngineFacts, Models
from ..batch.pipeline import run_jobs
from ..engine import Choices
from ..errors import PnenError
from ..version import __version__
from .connection import Unfit

if TYPE_CHECKING:
    from ..video.recipe import Recipe
    from ..video.stretch import Span


@dataclass(frozen=True)
class Run:
    """What the calls of one `pnen-infer` share."""

    sources: tuple[str, ...]
    choices: Choices
    digest: str
    settings: Settings
    marker: Path | None
    """A file beside the outputs. It shows that a worker sees that folder, and that the run goes on."""
    version: str


@dataclass(frozen=True)
class Reply:
    value: Any
    seconds: float
    facts: list[EngineFacts]
    said: tuple[tuple[int, str], ...]
    """What was logged as the model was loaded, with its level."""


@dataclass(frozen=True)
class ClipWork:
    source: Path
    size: int
    output: Path
    recipe: "Recipe"
    key: str
    pyav: str


_lock, _thread = threading.Lock(), threading.local()
_loaded: dict[object, tuple[Models, tuple[tuple[int, str], ...]]] = {}


def run_pictures(run: Run, jobs: list[Job], sizes: list[int | None]) -> Reply:
    """`sizes` are those of the inputs as the client sees them. The outcomes end early if the disk is full."""
    for job, size in zip(jobs, sizes, strict=True):
        _check_sees(job.source, size)
    (models, said), start, outcomes = _models(run), time.perf_counter(), list[Outcome]()
    warnings.filterwarnings("ignore", module="PIL")
    with suppress(PnenError):
        for outcome in run_jobs(jobs, models, run.settings):
            outcomes.append(replace(outcome, job=Job(None, None)))
    return Reply(outcomes, time.perf_counter() - start, models.facts, said)


def run_span(run: Run, work: ClipWork, span: "Span", number: int | None) -> Reply:
    """Make the part of this number. Without one, only keep the results of `span`, for a later call to encode."""
    _check_sees(work.source, work.size)
    (models, said), start = _models(run), time.perf_counter()
    if getattr(_thread, "work", None) != (run, work):
        _open(run, work, models)
    from ..video.pipeline import enough_memory

    try:
        with enough_memory(work.source):
            maker, parts = _thread.maker, _thread.parts
            summary = maker.keep_frames(span, parts) if number is None else maker.make_part(number, span, parts)
    except BaseException:
        _thread.work = None
        raise
    return Reply(summary, time.perf_counter() - start, models.facts, said)


def _open(run: Run, work: ClipWork, models: Models) -> None:
    try:
        import av
    except ImportError as error:
        raise Unfit("lacks PyAV, of the extra [video]") from error
    if av.__version__ != work.pyav:  # the packets of other encoders might not join
        raise Unfit(f"has PyAV {av.__version__}, not {work.pyav}")
    from ..video.containers import container_for
    from ..video.making import PartMaker
    from ..video.parts import Parts
    from ..video.reading import open_clip

    def check_going_on() -> None:
        if run.marker and not run.marker.exists():
            raise PnenError("the run was stopped")

    getattr(_thread, "stack", ExitStack()).close()
    _thread.work, _thread.stack, recipe = None, ExitStack(), work.recipe
    clip = _thread.stack.enter_context(open_clip(work.source, recipe.max_pixels, recipe.start, recipe.duration))
    model, container = JobModel(models, run.settings.effects), container_for(work.output)
    _thread.maker = PartMaker(clip, model, recipe, container, str(work.output), model.at_once, check_going_on)
    _thread.parts = Parts(work.source, work.output, recipe, patience=0)
    _thread.parts.key, _thread.work = work.key, (run, work)


def _check_sees(path: Path | None, size: int | None) -> None:
    if size is not None and (found := size_of(path)) != size:
        raise Unfit(f"does not see {path}" if found is None else f"sees another file at {path}")


def _models(run: Run) -> tuple[Models, tuple[tuple[int, str], ...]]:
    if run.version != __version__:
        raise Unfit(f"has pnen {__version__}, not {run.version}")
    if run.marker and not os.path.exists(run.marker):  # noqa: PTH110
        raise Unfit(f"does not see the folder {run.marker.parent}")
    with _lock:
        if (key := (run.sources, run.choices, run.digest)) not in _loaded:
            _loaded.clear()
            _loaded[key] = _load(run)
        return _loaded[key]


def _load(run: Run) -> tuple[Models, tuple[tuple[int, str], ...]]:
    from distributed import get_worker

    models = Models(run.sources, replace(run.choices, threads=run.choices.threads or get_worker().state.nthreads))
    log, records = logging.getLogger("pnen"), logging.handlers.BufferingHandler(1000)
    log.setLevel(logging.INFO)
    log.addHandler(records)
    try:
        if models.digest != run.digest:
            raise Unfit(f"has other weights for {','.join(run.sources)}")
        JobModel(models, {}).load()
    except PnenError as error:
        raise Unfit(f"cannot load the model: {error}") from error
    finally:
        log.removeHandler(records)
    return models, tuple((record.levelno, record.getMessage()) for record in records.buffer)
