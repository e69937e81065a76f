"""Writing a job's files, and finding out beforehand whether that can work."""

import errno
import os
from pathlib import Path

from ..atomic import atomic_write
from ..errors import PnenError
from ..images.picture import Frames, Picture
from ..images.writing import encode_picture
from ..pixels.sizing import side_by_side
from .jobs import FileSet, Job
from .one_file import check_format, target_of
from .standard_streams import standard_output


def check_writable(job: Job, source: Picture | Frames | None, size: tuple[int, int] | None = None) -> None:
    """Raise PnenError for what would otherwise fail only after the engine has done its work.

    A `source` of None is a clip. `size` is that of a picture's result.
    """
    try:
        if source:
            check_format(target_of(source, job.format), source, size and (size[0] * (1 + job.compare), size[1]))
    except PnenError as error:
        raise PnenError(f"cannot write {job.output or 'to standard output'}: {error}") from error
    for path in job.files:
        if problem := _obstacle(path):
            raise PnenError(f"cannot write {path}: {problem}")


def check_new(job: Job, written: FileSet) -> None:
    for path in job.files:
        if path in written:  # the names differ, but not to this file system
            raise PnenError(f"{job.name}: its output {path} would replace another result of this run")


def save(job: Job, before: Picture | None, after: Picture, quality: int | None, written: FileSet) -> tuple[str, ...]:
    """Write the result, and its comparison with `before`. Returns notes of what the result does not hold."""
    target = target_of(after, job.format)
    check_new(job, written)

    def write(path: Path | None, picture: Picture) -> tuple[str, ...]:
        try:
            data, notices = encode_picture(picture, target, quality)
        except PnenError as error:
            raise PnenError(f"cannot write {path or 'to standard output'}: {error}") from error
        if path:
            with atomic_write(path) as file:
                file.write(data)
            written.add(path)
        else:
            with standard_output() as stream:
                stream.write(data)
        return notices

    notices = write(job.output, after)
    if before and job.comparison:
        write(job.comparison, after.with_pixels(side_by_side(before.pixels, after.pixels)))
    return notices


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error.__cause__, OSError) and error.__cause__.errno in (errno.ENOSPC, errno.EDQUOT)


def _obstacle(path: Path) -> str | None:
    try:
        if path.exists() and not path.is_file():  # renaming over a device or a pipe would destroy it
            return "it is there already, and is not a plain file"
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        return error.strerror
    if not folder.is_dir():
        return f"{folder} is not a folder"
    return None if os.access(folder, os.W_OK | os.X_OK) else f"{folder} is not writable"
