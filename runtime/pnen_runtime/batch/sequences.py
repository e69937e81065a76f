"""Jobs of many pictures: animations, files of several pages, and clips. Each holds a few frames at a time."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .. import video
from ..atomic import atomic_write
from ..images.limits import limit_before_enlarging
from ..images.picture import Frames
from ..images.processing import SMOOTHING
from ..video.pipes import Pipe
from .calling import JobModel
from .jobs import Job, Outcome, Settings
from .one_file import process_frames, target_of
from .sidecars import sidecar_notices
from .standard_streams import standard_output

Progress = Callable[[int, int | None], None]


def run_frames(job: Job, frames: Frames, model: JobModel, settings: Settings, progress: Progress | None) -> Outcome:
    """Raises PnenError, and then leaves no file."""
    with ExitStack() as stack:
        files = [stack.enter_context(_seekable(path)) for path in [job.output, *job.files[1:]]]
        target = target_of(frames, job.format)
        notices, size = process_frames(frames, files, target, model, settings, job.name, progress)
    notices += sidecar_notices(job.source)
    return Outcome(job, "done", None, notices, size, model.seconds, frames.count - frames.poster)


def run_clip(job: Job, model: JobModel, settings: Settings, progress: Progress | None, **options: Any) -> Outcome:
    """A comparison is a second pass, with an encoder of its own. `options` are those of `process_video`."""
    from ..video.parts import remove_parts

    source = job.source or Pipe("standard input", sys.stdin.buffer, job.head)
    output = job.output or Pipe("to standard output", sys.stdout.buffer)
    models, choices = model.models, model.models.choices
    options |= {
        "quality": settings.quality,
        "fast": settings.fast_encode,
        "fine": models.scale == 1 and not SMOOTHING.intersection(model.tasks),
        "max_pixels": limit_before_enlarging(settings.max_pixels, models.scale),
        "width": settings.width,
        "start": settings.start,
        "duration": settings.duration,
        "warm_up": models.memory_frames,
        "identity": repr((models.digest, settings.effects, choices.backend, choices.precision, choices.memory)),
        "progress": progress,
        "at_once": 1 if options["make_parts"] else model.at_once,
    }
    done = video.process_video(source, output, model, **options, keep_parts=job.compare)
    if job.output and job.comparison:
        video.process_video(source, job.comparison, model, **options, compare=True)
        remove_parts(job.output)
    ignored = ("--range does not apply to video, and was ignored",) * bool(settings.range)
    return Outcome(job, "done", None, (*model.notices, *done.notices, *ignored), done.size, done.seconds, done.frames)


@contextmanager
def _seekable(path: Path | None) -> Iterator[BinaryIO]:
    """The file that is to appear at `path`, or on standard output once it is complete."""
    if path:
        with atomic_write(path) as file:
            yield file
        return
    with tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        with standard_output() as stream:
            shutil.copyfileobj(spool, stream)
