"""From the inputs, -o and --format of `pnen-infer` to its jobs. What makes no sense together is wrong usage."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from click import UsageError

from .. import video
from ..batch.inputs import STREAM, collect_inputs, is_video
from ..batch.jobs import Job
from ..batch.planning import Destination, plan_jobs
from ..batch.standard_streams import standard_input
from ..errors import PnenError
from ..images import formats
from ..video.containers import Y4M
from ..video.recognition import is_named_as_clip
from ..video.signatures import HEAD_BYTES, Y4M_SIGNATURE, starts_like_clip
from .console import log
from .parsing import Arguments

if TYPE_CHECKING:
    from ..batch.models import Models


def jobs_for(args: Arguments, models: "Models", left_out: dict[Path, str]) -> list[Job]:
    """`left_out` gets the pictures and clips that are not taken, each with the reason."""
    if "" in (*args.inputs, args.output):
        raise UsageError("a file name is empty")
    from_stream = STREAM in args.inputs
    to_stream = args.output == STREAM or (from_stream and args.output is None)
    single = len(args.inputs) == 1 and (from_stream or not Path(args.inputs[0]).is_dir())
    source = Path(args.inputs[0]) if single and not from_stream else None
    _check_streams(args, from_stream, to_stream, single)

    file, folder, target = None, None, args.format
    if args.output and not to_stream:
        file, folder, target = _output(args, single)
    container, target = (target, None) if isinstance(target, str) else (None, target)
    if from_stream and folder:
        raise UsageError("standard input has no name to keep in a folder; give -o a file name with its extension")
    head = _start_of_input() if from_stream else b""
    if clip := is_video(source) if source else head.startswith(Y4M_SIGNATURE):
        _check_clip(args, source, target, container if to_stream else None)
    elif container and (single or not (args.videos or any(is_video(Path(name)) for name in args.inputs))):
        raise UsageError(f"{container[1:]} is for video, and no input is a video file")
    if args.quality and target and not target.lossy:
        raise UsageError(f"--quality does not apply to {target.name}, which has no such setting")
    if source and target is formats.GIF and _is_still(source, args.max_pixels):
        raise UsageError(formats.ONLY_ANIMATIONS)
    if to_stream:
        return [Job(source, None, target, video=clip, head=head)]
    if from_stream:
        job = Job(None, file, target, args.compare, video=clip, head=head)
        return [replace(job, skip=args.skip_existing and job.is_done())]

    inputs = collect_inputs(args.inputs, args.recursive, folder, args.videos, left_out.__setitem__, args.max_pixels)
    for path, reason in left_out.items():
        log.warning("leaving out %s: %s", path, reason)
    name = models.name.replace(",", "_")
    destination = Destination(name, file, folder, target, args.compare, args.skip_existing, container)
    return plan_jobs(inputs, destination, left_out.__setitem__)


def _check_streams(args: Arguments, from_stream: bool, to_stream: bool, single: bool) -> None:
    if (from_stream or to_stream) and not single:
        raise UsageError("standard input and output carry one image or clip, so - goes with a single input file")
    if from_stream and sys.stdin is None:
        raise PnenError("standard input is closed")
    if to_stream and sys.stdout is None:
        raise PnenError("standard output is closed")
    if from_stream and sys.stdin.isatty():
        raise UsageError("standard input is a terminal; pipe an image in, or name a file")
    if to_stream and (args.json or args.compare):
        raise UsageError("--json and --compare need -o FILE when the image would go to standard output")
    if to_stream and sys.stdout.isatty():
        raise UsageError("standard output is a terminal; redirect it, or name a file with -o")


def _start_of_input() -> bytes:
    with standard_input() as stream:
        head = stream.read(HEAD_BYTES) or b""
    is_picture = (found := formats.by_content(head[: formats.HEAD_BYTES])) and not found.vague
    if not is_picture and starts_like_clip(head) and not head.startswith(Y4M_SIGNATURE):
        raise PnenError("a video on standard input must be Y4M: name its file, or use ffmpeg -i FILE -f yuv4mpegpipe -")
    return head


def _check_clip(args: Arguments, source: Path | None, as_picture: object, streamed_as: str | None) -> None:
    if as_picture:
        name = source or "standard input"
        raise UsageError(f"{name} is a video, which is written as one of {', '.join(video.EXTENSIONS)}")
    if streamed_as not in (None, Y4M):
        raise UsageError("a video goes to standard output only as y4m; name a file with -o")
    if args.compare and not source:
        raise UsageError("--compare reads a video twice, so it needs a file, not standard input")
    if args.range:
        raise UsageError("--range does not apply to video, which declares its own")


def _is_still(path: Path, max_pixels: int) -> bool:
    from ..images.picture import Picture
    from ..images.reading import open_image

    try:
        return path.is_file() and isinstance(open_image(path, max_pixels=max_pixels), Picture)
    except PnenError:  # its job will say why
        return False


def _output(args: Arguments, single: bool) -> tuple[Path | None, Path | None, formats.Format | str | None]:
    """What -o names, as a file or else a folder, and the format or container to write."""
    path = Path(args.output)
    named_as = path.suffix.lower() if is_named_as_clip(path) else formats.by_extension(path.suffix)
    is_file = path.suffix if single else named_as in formats.USUAL
    if args.output.endswith(("/", os.sep)) or path.is_dir() or not is_file:
        if path.exists() and not path.is_dir():
            raise UsageError(f"-o {path} is neither a folder nor a file name with an image's extension")
        return None, path, args.format
    if not single:
        raise UsageError(f"-o {path} names one file; several inputs, or a folder, need a folder")
    if args.format and named_as != args.format and (named_as or isinstance(args.format, str)):
        asked = args.format if isinstance(args.format, str) else args.format.extensions[0]
        raise UsageError(f"-o {path} disagrees with --format {asked[1:]}")
    if isinstance(named_as, str):
        if named_as not in video.EXTENSIONS:
            raise UsageError(f"-o {path}: video is written as one of {', '.join(video.EXTENSIONS)}")
        return path, None, named_as
    try:
        return path, None, args.format or formats.for_writing(path.suffix, animation=True)
    except PnenError as error:
        raise UsageError(f"-o {path}: {error}; end it with {os.sep} to name a folder") from error
