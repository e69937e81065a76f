"""Running jobs on a cluster, with the outcomes, names and order of a local run."""

import logging
import os
import secrets
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..batch.jobs import Job, Outcome, Settings, size_of
from ..batch.models import EngineFacts, Models
from ..batch.pipeline import FrameProgress, Progress, disk_is_full, failure, run_jobs
from ..errors import PnenError
from ..exports.shipped import shipped_names
from ..version import __version__
from .connection import Workers, WorkersDied, connect
from .worker import ClipWork, Reply, Run, run_pictures, run_span

if TYPE_CHECKING:
    from ..video.pipeline import Missing
    from ..video.stretch import Span

log = logging.getLogger("pnen")

_SECONDS_A_CALL = 0.5
"""Quick pictures go in batches of about this much work, since Dask spends milliseconds on each call."""
_BYTES_A_CALL, _FILES_A_CALL = 2 << 20, 256
_FILES_AHEAD = 10_000
"""The most outcomes that wait for an earlier one."""


def run_on_cluster(
    address: str,
    jobs: Sequence[Job],
    models: Models,
    settings: Settings,
    progress: Progress,
    frame_progress: FrameProgress,
    facts: list[EngineFacts],
) -> Generator[Outcome, None, None]:
    """As `run_jobs`. `facts` gets those of each different engine that the workers ran."""
    sources = tuple(name if name in shipped_names() else str(Path(name).absolute()) for name in models.sources)
    with connect(address) as workers, _marker(jobs) as marker:
        run = Run(sources, models.choices, models.digest, settings, marker, __version__)
        runner, done = _Runner(workers, run, facts), 0
        for is_clip, group in groupby(jobs, lambda job: job.video):
            for outcome in runner.clips(list(group), models, frame_progress) if is_clip else runner.pictures([*group]):
                if not (is_clip or outcome.job.skip or outcome.job.problem):
                    progress(outcome.job, 1, 1)
                yield outcome
                done += 1
                if outcome.disk_full and done < len(jobs):
                    raise disk_is_full(len(jobs) - done, len(jobs))


@contextmanager
def _marker(jobs: Sequence[Job]) -> Iterator[Path | None]:
    marker = None
    for output in (job.output for job in jobs if job.output and not job.skip and not job.problem):
        with suppress(OSError):
            folder = next(parent for parent in output.absolute().parents if parent.exists())
            (path := folder / f".pnen-{secrets.token_hex(6)}.partial").touch()
            marker = path
            break
    try:
        yield marker
    finally:
        if marker:
            marker.unlink(missing_ok=True)


class _Runner:
    def __init__(self, workers: Workers, run: Run, facts: list[EngineFacts]) -> None:
        self._workers, self._run, self._facts = workers, run, facts
        self._said: set[tuple[int, str]] = set()
        self._batch = 1

    def _heard(self, reply: Reply) -> Any:
        self._facts += [each for each in reply.facts if each not in self._facts]
        for record in reply.said:
            if record not in self._said:
                self._said.add(record)
                log.log(record[0], "%s", record[1])
        return reply.value

    def pictures(self, jobs: list[Job]) -> Iterator[Outcome]:
        workers, sent = self._workers, 0
        ended: dict[int, Outcome] = {}
        for index in range(len(jobs)):
            while index not in ended:
                if sent < min(len(jobs), index + _FILES_AHEAD) and len(workers) < 2 * workers.threads:
                    most = min(self._batch, (len(jobs) - sent) // (4 * workers.threads))
                    sent = self._send(jobs, sent, max(most, 1), ended)
                else:
                    self._receive(jobs, ended)
            yield ended.pop(index)

    def _send(self, jobs: list[Job], first: int, most: int, ended: dict[int, Outcome]) -> int:
        """A batch from `first` on. Returns where it ends."""
        sizes: dict[int, int | None] = {}
        for index in range(first, min(first + most, len(jobs))):
            if outcome := _without_running(jobs[index]):
                ended[index] = outcome
            else:
                sizes[index] = size_of(jobs[index].source)
            if sum(filter(None, sizes.values())) > _BYTES_A_CALL:
                break
        if sizes:
            batch = [_absolute(jobs[each]) for each in sizes]
            self._workers.submit(list(sizes), partial(run_pictures, self._run, batch, list(sizes.values())))
        return index + 1

    def _receive(self, jobs: list[Job], ended: dict[int, Outcome]) -> None:
        indices, reply = self._workers.next_result()
        outcomes = self._heard(reply) if isinstance(reply, Reply) else []
        for index, outcome in zip(indices, outcomes, strict=False):
            error = outcome.error and _as_named(outcome.error, jobs[index].source, *jobs[index].files)
            ended[index] = replace(outcome, job=jobs[index], error=error)
        if outcomes:
            fitting = int(_SECONDS_A_CALL * len(outcomes) / max(reply.seconds, 1e-6))
            self._batch = max(1, min(fitting, 2 * self._batch, _FILES_A_CALL))
        for index in indices[len(outcomes) :]:
            if len(indices) > 1:  # one picture must not fail its neighbours
                self._send(jobs, index, 1, ended)
            else:
                named = PnenError(f"{jobs[index].name}: {reply}") if isinstance(reply, WorkersDied) else reply
                ended[index] = failure(jobs[index], named)

    def clips(self, jobs: list[Job], models: Models, frame_progress: FrameProgress) -> Iterator[Outcome]:
        """The client divides each and joins its parts, for which it needs no engine."""
        settings = self._run.settings
        for job in jobs:
            if outcome := _without_running(job):
                yield outcome
                continue
            yield from run_jobs([job], models, settings, None, frame_progress, self._make_parts)

    def _make_parts(self, missing: "Missing") -> float:
        """The parts of the last round are too few for all threads, and are shared out frame by frame."""
        import av

        from ..video.stretch import divided

        workers, source, output = self._workers, Path(str(missing.clip.source)), missing.parts.output
        work = ClipWork(
            source.absolute(),
            size_of(source) or 0,
            output.absolute(),
            missing.recipe,
            missing.parts.key,
            av.__version__,
        )
        calls: deque[tuple[int, Span, bool]] = deque()
        threads, seconds = workers.threads, 0.0
        whole = len(missing.spans) // threads * threads
        for place, (number, span) in enumerate(missing.spans.items()):
            pieces = [span] if place < whole else divided(missing.clip.times, span, threads)
            calls += [(number, piece, len(pieces) > 1) for piece in pieces]
        shared = Counter(number for number, _, is_piece in calls if is_piece)
        missing.advance(0)
        try:
            while calls or len(workers):
                while calls and len(workers) < workers.threads:
                    number, span, is_piece = calls.popleft()
                    call = partial(run_span, self._run, work, span, None if is_piece else number)
                    workers.submit((number, is_piece), call)
                (number, is_piece), reply = workers.next_result()
                if not isinstance(reply, Reply):
                    raise _for_clip(reply, source, output)
                summary = self._heard(reply)
                missing.advance(summary.frames if is_piece or number not in shared else 0)
                if is_piece:
                    seconds, shared[number] = seconds + summary.seconds, shared[number] - 1
                    calls += [(number, missing.spans[number], False)] * (not shared[number])
        finally:
            workers.cancel()
        return seconds


def _without_running(job: Job) -> Outcome | None:
    if job.skip or job.problem:
        return Outcome(job, "failed" if job.problem else "skipped", job.problem)
    if job.source and os.path.exists(job.source) and not os.path.isfile(job.source):  # noqa: PTH110, PTH113
        return Outcome(job, "failed", f"{job.name}: workers can read only plain files")
    return None


def _absolute(job: Job) -> Job:
    return replace(job, source=job.source and job.source.absolute(), output=job.output and job.output.absolute())


def _as_named(text: str, *paths: Path | None) -> str:
    """With each path as the user gave it."""
    for path in filter(None, paths):
        text = text.replace(str(path.absolute()), str(path))
    return text


def _for_clip(error: Exception, source: Path, output: Path) -> Exception:
    if isinstance(error, PnenError):
        text = f"{source}: {error}" if isinstance(error, WorkersDied) else str(error)
        error.args = (_as_named(text, source, output),)
    return error
