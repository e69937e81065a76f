"""Jobs of many pictures: animations, files of several pages, and clips. Each holds a few frames at a time."""

import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .. import video
from ..atomic import atomic_write
from ..images.limits import limit_before_enlarging
from ..images.picture import Frames, Picture
from ..images.processing import SMOOTHING, process_in_range, range_of
from ..images.tones.ranges import Range, checked_range, shared_range
from ..images.writing import frame_writer
from ..pixels.sizing import side_by_side
from ..video.pipes import Pipe
from .jobs import Job, Outcome, Settings
from .model import TimedModel, naming_failures
from .resizing import at_width, result_size
from .saving import target_of
from .sidecars import sidecar_notices
from .standard_streams import standard_output

Progress = Callable[[int, int | None], None]


def run_frames(job: Job, frames: Frames, model: TimedModel, settings: Settings, progress: Progress | None) -> Outcome:
    """Raises PnenError, and then leaves no file."""
    ranges = {} if settings.range else _shared_ranges(frames)
    notices, size, target = dict.fromkeys(sidecar_notices(job.source)), None, target_of(job, frames)
    with ExitStack() as stack:
        write, *write_comparison = [
            stack.enter_context(frame_writer(stack.enter_context(_seekable(path)), target, frames, settings.quality))
            for path in [job.output, *job.files[1:]]
        ]
        for done, before in enumerate(frames.read()):
            if progress:
                progress(done, frames.count)
            with naming_failures(job.name):
                result_size(before, settings)
                tones = checked_range(*settings.range) if settings.range else ranges.get(_kind(before))
                after = at_width(process_in_range(before, model, tones or range_of(before)), settings.width)
            with naming_failures(f"cannot write {job.output or 'to standard output'}"):
                notices |= dict.fromkeys(write(after))
                for write_beside in write_comparison:
                    write_beside(after.with_pixels(side_by_side(before.pixels, after.pixels)))
            size = size or after.size
    return Outcome(job, "done", None, _condensed(list(notices)), size, model.seconds, frames.count - frames.poster)


def run_clip(job: Job, model: TimedModel, settings: Settings, progress: Progress | None, **options: Any) -> Outcome:
    """A comparison is a second pass, with an encoder of its own. `options` are those of `process_video`."""
    from ..video.parts import remove_parts

    source = job.source or Pipe("standard input", sys.stdin.buffer, job.head)
    output = job.output or Pipe("to standard output", sys.stdout.buffer)
    options |= {
        "quality": settings.quality,
        "fast": settings.fast_encode,
        "fine": settings.scale == 1 and not SMOOTHING.intersection(model.tasks),
        "max_pixels": limit_before_enlarging(settings.max_pixels, settings.scale),
        "width": settings.width,
        "start": settings.start,
        "duration": settings.duration,
        "identity": settings.identity,
        "progress": progress,
        "at_once": model.engine.at_once,
    }
    done = video.process_video(source, output, model, **options, keep_parts=job.compare)
    if job.output and job.comparison:
        video.process_video(source, job.comparison, model, **options, compare=True)
        remove_parts(job.output)
    ignored = ("--range does not apply to video, and was ignored",) * bool(settings.range)
    return Outcome(job, "done", None, (*done.notices, *ignored), done.size, done.seconds, done.frames)


def _kind(picture: Picture) -> tuple[object, ...]:
    metadata = picture.metadata
    return picture.pixels.dtype, metadata.stored, metadata.peak, metadata.range


def _shared_ranges(frames: Frames) -> dict[tuple[object, ...], Range]:
    """A range for each kind of sample, from all the pictures that have it. Eight bits need no such first pass."""
    found: dict[tuple[object, ...], list[Range]] = defaultdict(list)
    for picture in frames.read():
        if picture.pixels.itemsize == 1 and not found:
            break
        found[_kind(picture)].append(range_of(picture))
    return {kind: shared_range(ranges) for kind, ranges in found.items()}


def _condensed(notices: list[str]) -> tuple[str, ...]:
    """Notices that differ only in the count that they start with are said once."""
    alike = defaultdict(list)
    for notice in notices:
        alike[notice.lstrip("0123456789,")].append(notice)
    return tuple(same[0] if len(same) == 1 else rest.strip() for rest, same in alike.items())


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
