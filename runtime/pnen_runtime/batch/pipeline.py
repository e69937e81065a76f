"""Running jobs: the next file is decoded and the last one encoded while the engine works on this one."""

import io
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from .. import video
from ..errors import PnenError, first_line
from ..images.limits import TooManyPixels
from ..images.picture import Frames, Picture
from ..images.reading import open_image, open_stream
from .calling import JobModel, naming_failures
from .jobs import FileSet, Job, Outcome, RunFailed, Settings, size_of
from .models import Models
from .one_file import process_picture
from .resizing import result_size
from .saving import check_new, check_writable, is_disk_full, save
from .sequences import run_clip, run_frames
from .sidecars import sidecar_notices
from .standard_streams import standard_input

OVERLAP_BYTES = 48 << 20
"""A result above this size is made with nothing else in memory. 12 megapixels of 8-bit RGBA are just below it."""
READ_AHEAD_PIXELS = 13_000_000
"""A larger image waits for its turn to be decoded."""
_SLOW_TO_DECODE = 500_000
"""The model is loaded while a first file of more bytes than this is decoded."""

Progress = Callable[[Job, int, int], None]
"""Is called with the job, the tiles that are done and the number of tiles."""
FrameProgress = Callable[[Job], AbstractContextManager[Callable[[int, int | None], None] | None]]
"""Gives, while a clip or an animation runs, a function to call with the frames that are done and their total."""


def run_jobs(
    jobs: Sequence[Job],
    models: Models,
    settings: Settings | None = None,
    progress: Progress | None = None,
    frame_progress: FrameProgress = lambda job: nullcontext(),
    make_parts: Callable[[Any], float] | None = None,
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome, in order. A bad file fails alone; a full disk, or no engine, raises PnenError.

    The engine is loaded for the first picture that can be processed, or at once if the first file is large.
    `make_parts` is that of `process_video`, and with it none is needed.
    """
    pipeline = _Pipeline(models, settings or Settings(), progress, frame_progress, make_parts)
    with pipeline.reader, pipeline.writer:  # on Ctrl-C this waits for the file that is being written
        yield from pipeline.run(jobs)


class _Pipeline:
    """Holds at most one picture that is read ahead, one in the engine and one being written."""

    def __init__(
        self,
        models: Models,
        settings: Settings,
        progress: Progress | None,
        frame_progress: FrameProgress,
        make_parts: Callable[[Any], float] | None,
    ) -> None:
        self.models, self.settings, self.make_parts = models, settings, make_parts
        self.progress, self.frame_progress = progress, frame_progress
        self.reader, self.writer = ThreadPoolExecutor(1, "pnen-read"), ThreadPoolExecutor(1, "pnen-write")
        self.reading: Future[Picture | Frames] | None = None
        self.writing: Future[Outcome] | None = None
        self.written = FileSet()
        self.disk_full = False

    def run(self, jobs: Sequence[Job]) -> Generator[Outcome, None, None]:
        runnable = [job for job in jobs if not job.skip and not job.problem]
        if runnable and self._read_ahead(runnable[0]) > _SLOW_TO_DECODE:
            JobModel(self.models, {}).load()
        following = iter([*runnable[1:], None])
        for index, job in enumerate(jobs):
            if job.skip or job.problem:
                yield from self._drain()
                yield Outcome(job, "failed" if job.problem else "skipped", job.problem)
            elif self.disk_full:
                yield from self._drain()
                raise disk_is_full(len(jobs) - index, len(jobs))
            else:
                yield from self._process(job, next(following))
        yield from self._drain()

    def _read_ahead(self, job: Job | None) -> int:
        """Returns the bytes of its file, or 0 if it must wait for its turn."""
        if not (job and job.source and not job.video and os.path.isfile(job.source)):  # noqa: PTH113
            return 0
        # Past this limit the file is opened again, which rules out pipes.
        limit = min(self.settings.max_pixels, READ_AHEAD_PIXELS)
        self.reading = self.reader.submit(open_image, job.source, max_pixels=limit, scale=self.models.scale)
        return size_of(job.source) or 0

    def _process(self, job: Job, following: Job | None) -> Generator[Outcome, None, None]:
        try:
            before = self._read(job)
            with naming_failures(job.name):
                size = result_size(before, self.models.scale, self.settings) if isinstance(before, Picture) else None
            check_writable(job, before, size)
        except Exception as error:
            yield from self._drain(failure(job, error))
            return
        model = JobModel(self.models, self.settings.effects, before)
        if not self.make_parts:
            model.load()
        if not isinstance(before, Picture):
            yield from self._drain()
            yield self._sequence(job, before, model)
            return
        held = before.pixels.nbytes + (0 if before.bands is None else before.bands.nbytes)
        growth = max(self.models.scale, (self.settings.width or 0) / before.size[0])
        overlap = held * growth**2 * (3 if job.compare else 1) <= OVERLAP_BYTES
        if not overlap or (self.writing and self.writing.done()):
            yield from self._drain()
        if overlap:
            self._read_ahead(following)
        model.progress = partial(self.progress, job) if self.progress else None
        try:
            with naming_failures(job.name):
                after = process_picture(before, model, self.settings).noting(*sidecar_notices(job.source))
        except Exception as error:
            yield from self._drain(failure(job, error))
            return
        yield from self._drain()
        self.writing = self.writer.submit(self._write, job, before if job.compare else None, after, model.seconds)
        del before
        if not overlap:
            yield from self._drain()

    def _read(self, job: Job) -> Picture | Frames | None:
        """None for a clip, which is read as it runs."""
        ahead, self.reading = self.reading, None
        if job.video:
            with naming_failures(job.name):
                video.require_pyav()
            return None
        # Frames that were opened ahead would keep the lower limit.
        if ahead and not isinstance(ahead.exception(), TooManyPixels) and isinstance(ahead.result(), Picture):
            return ahead.result()
        limits = {"max_pixels": self.settings.max_pixels, "scale": self.models.scale}
        if job.source is None:
            with standard_input() as stream:
                return open_stream(io.BytesIO(job.head + stream.read()), job.name, **limits)
        return open_image(job.source, **limits)

    def _sequence(self, job: Job, frames: Frames | None, model: JobModel) -> Outcome:
        try:
            check_new(job, self.written)
            with self.frame_progress(job) as progress:
                if frames:
                    outcome = run_frames(job, frames, model, self.settings, progress)
                else:
                    outcome = run_clip(job, model, self.settings, progress, make_parts=self.make_parts)
        except RunFailed:
            raise
        except Exception as error:
            self.disk_full = is_disk_full(error)
            return failure(job, error)
        for path in job.files:
            self.written.add(path)
        return outcome

    def _write(self, job: Job, before: Picture | None, after: Picture, seconds: float) -> Outcome:
        try:
            notices = save(job, before, after, self.settings.quality, self.written)
        except Exception as error:
            self.disk_full = self.disk_full or is_disk_full(error)
            return failure(job, error)
        return Outcome(job, "done", notices=notices, size=after.size, seconds=seconds)

    def _drain(self, *then: Outcome) -> Generator[Outcome, None, None]:
        """Wait for the write that is under way, so that outcomes keep the order of the jobs."""
        writing, self.writing = self.writing, None
        if writing:
            yield writing.result()
        yield from then


def failure(job: Job, error: Exception) -> Outcome:
    """Whatever a file makes a library raise is that file's failure, and the run goes on."""
    if isinstance(error, PnenError):
        message = f"{error}; --max-pixels raises it" if isinstance(error, TooManyPixels) else str(error)
    elif isinstance(error, MemoryError):
        message = f"{job.name}: not enough memory to process it"
    else:
        message = f"{job.name}: unexpected {type(error).__name__}: {first_line(error)}"
    return Outcome(job, "failed", message, disk_full=is_disk_full(error))


def disk_is_full(left: int, jobs: int) -> RunFailed:
    return RunFailed(f"the disk is full; stopped with {left} of {jobs} files to go")
