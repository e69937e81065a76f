"""The `pnen-infer` command."""

import gc
import json
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import UsageError

from .. import video
from ..batch.inputs import STREAM
from ..batch.jobs import Job, Outcome, Settings
from ..batch.progress import ProgressBar
from ..images import formats
from ..images.limits import MAX_PIXELS
from . import console
from .catalogue import model_list
from .console import log
from .engine_flags import choices_of, engine_flags
from .infer_jobs import jobs_for
from .parsing import Arguments, command, group
from .values import MODEL, PATH_TEXT, POSITIVE, SETTING, Value, seconds

if TYPE_CHECKING:
    from ..batch.models import EngineFacts, Models

_EXAMPLES = f"""models, for --engine:
{model_list()}

examples:
  pnen-infer photo.jpg                          writes photo_l0.jpg
  pnen-infer --engine denoise photo.jpg         writes photo_denoise.jpg
  pnen-infer --engine denoise,enlarge2 photo.jpg --width 3000
  pnen-infer --engine l0.plan img.png -o smooth.png
  pnen-infer photos -r -o smoothed --skip-existing
  pnen-infer --strength 2 clip.mp4              writes clip_l0.mp4
  pnen-infer clip.mp4 --start 1:30 --duration 10 -o try.mp4
  pnen-infer - --format png < photo.jpg > smooth.png
  ffmpeg -i tape.avi -vf bwdif -f yuv4mpegpipe - | pnen-infer - -o smooth.mp4"""

_HINTS = {
    "--model": "--engine chooses the model, and --help lists them",
    "--scale": "a model enlarges by the number in its name, as --engine enlarge2 does, and --width sets any size",
}
_SECONDS_TO_STOP = 3


def main(argv: Sequence[str] | None = None) -> int:
    status = console.invoke(_infer, argv, _SECONDS_TO_STOP)
    if argv is None:
        gc.freeze()  # the process is about to end, and is spared a search for garbage
    return status


def _quality(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 100):
        raise ValueError(f"expected a whole number from 1 to 100, got {text!r}")
    return int(text)


def _format(text: str) -> formats.Format | str:
    """A picture's format, or the extension of a clip's container."""
    dotted = "." + text.lower().removeprefix(".")
    return dotted if dotted in video.EXTENSIONS else formats.for_writing(text, animation=True)


_FORMATS = [name[1:] for name in (*(known.extensions[0] for known in formats.WRITABLE), ".gif", *video.EXTENSIONS)]
_effect, _files, _video, _engine = map(group, ("effect", "files", "video", "engine"))


@command("pnen-infer", _EXAMPLES, usage="[--engine NAME|FILE] INPUT... [-o FILE|DIR] [options]", hints=_HINTS)
@click.argument("inputs", nargs=-1, required=True, type=PATH_TEXT, metavar="INPUT")
@_effect("--strength", type=float, default=1.0, metavar="S", help="less changes less, more is smoother (default: 1)")
@_effect("--width", type=POSITIVE, metavar="PIXELS", help="resize the result to this width, and keep its aspect")
@_effect("--wrap", is_flag=True, help="for a repeating texture: opposite edges are neighbours")
@_effect("--luma", is_flag=True, help="the network sees only the luma, and the colour is kept")
@_effect("--set", type=SETTING, multiple=True, metavar="NAME=VALUE", help="a number that the network takes too")
@_effect(
    "--range",
    type=float,
    nargs=2,
    metavar="LOW HIGH",
    help="the samples for black and white, such as 0 4095 (default: what the file declares or suggests)",
)
@_files("-o", "--output", type=PATH_TEXT, metavar="FILE|DIR", help="- is standard output (default: beside the input)")
@_files("-r", "--recursive", is_flag=True, help="also take the images in sub-folders")
@_files("--skip-existing", is_flag=True, help="pass over the inputs whose output is there already")
@_files(
    "--format",
    type=Value(_format, lambda: _FORMATS),
    metavar="EXT",
    help=f"{', '.join(_FORMATS)} (default: that of -o FILE or the input)",
)
@_files("--quality", type=Value(_quality), metavar="1..100", help="for lossy formats and video (default: high)")
@_files("--compare", is_flag=True, help="also write input and result side by side, as OUTPUT_compare.EXT")
@_files(
    "--max-pixels", type=POSITIVE, default=MAX_PIXELS, metavar="N", help=f"refuse larger images (default: {MAX_PIXELS})"
)
@_files("--json", is_flag=True, help="print a JSON report in place of the outputs' names")
@_video("--videos", is_flag=True, help="also take the videos in folders")
@_video("--start", type=Value(seconds), metavar="TIME", help="begin there, in seconds or as H:MM:SS")
@_video("--duration", type=Value(seconds), metavar="TIME", help="take only this much")
@_video("--fast-encode", is_flag=True, help="encode video quickly, into a larger file")
@_engine(
    "--engine",
    type=MODEL,
    multiple=True,
    metavar="NAME|FILE",
    help="a model from below, an export, or a .pth, .pt, .safetensors or .onnx; A,B runs both in turn (default: l0)",
)
@_engine("--take", metavar="OUTPUT", help="which of a network's several outputs, by name or by its place from 0")
@engine_flags
@_engine("--cluster", metavar="ADDRESS", help="hand the work to the Dask scheduler at tcp://HOST:PORT")
def _infer(args: Arguments) -> int:
    """Smooth, denoise or enlarge each INPUT, and write the same kind of file. An INPUT is a picture, a video, a
    folder, or - for standard input."""
    models = _models(args)
    left_out: dict[Path, str] = {}
    jobs = jobs_for(args, models, left_out)
    if (args.start, args.duration) != (None, None) and not any(job.video or job.problem for job in jobs):
        raise UsageError("--start and --duration are for video, and no input is a video")
    if args.cluster and any(not (job.source and (job.output or job.problem)) for job in jobs):
        raise UsageError("--cluster needs files that the workers see, not standard input or output")
    settings, statuses = _settings(args, models), Counter[str]()
    if any(job.video for job in jobs) and "denoise" in models.sources:
        log.info("for a clip, denoise-video is the better model: it draws on the frames before")
    entries: list[dict[str, Any]] = []
    facts: list[EngineFacts] = []
    with warnings.catch_warnings(), closing(ProgressBar(jobs)) as bar:
        warnings.filterwarnings("ignore", module="PIL")  # what matters of damaged metadata gets a notice of our own
        try:
            with closing(_run(args.cluster, jobs, models, settings, bar, facts)) as run:
                for outcome in run:
                    statuses[outcome.status] += 1
                    entries += [_entry(outcome)] if args.json else []
                    with bar.hidden():
                        _print_outcome(outcome, args.json)
        finally:
            if entries:  # a run that was cut short still says what it did
                bar.close()
                print(json.dumps(_report(models.name, facts, entries, left_out)))

    if statuses.total() > 1 or statuses["skipped"]:
        log.info(", ".join(f"{statuses[s]} {s}" for s in ("done", "skipped", "failed") if statuses[s]))
    return int(statuses["failed"] > 0)


def _run(
    cluster: str | None,
    jobs: list[Job],
    models: "Models",
    settings: Settings,
    bar: ProgressBar,
    facts: "list[EngineFacts]",
) -> Generator[Outcome, None, None]:
    if cluster:
        from ..cluster.running import run_on_cluster

        yield from run_on_cluster(cluster, jobs, models, settings, bar, bar.frames, facts)
        return
    from ..batch.pipeline import run_jobs

    with closing(models):
        try:
            yield from run_jobs(jobs, models, settings, bar, bar.frames)
        finally:
            facts += models.facts


def _models(args: Arguments) -> "Models":
    from ..batch.models import Models
    from ..engine import split_chain

    *dropped, text = args.engine or ["l0"]
    if dropped and set(dropped) != {text}:  # as with any flag the last one counts, but both may have been meant
        log.warning("only the last --engine is used; to run each in turn, write --engine %s", ",".join(args.engine))
    if "" in (names := split_chain(text)):
        raise UsageError(f"--engine {text!r} has an empty name")
    return Models(names, choices_of(args), dict(args.set), args.take)


def _settings(args: Arguments, models: "Models") -> Settings:
    effects = {"strength": args.strength, "wrap": args.wrap, "luma": args.luma, "settings": dict(args.set)}
    try:
        models.check(effects)
    except ValueError as error:
        raise UsageError(str(error)) from error
    if args.range:
        from ..images.tones.ranges import checked_range

        try:
            checked_range(*args.range)
        except ValueError as error:
            raise UsageError(f"--range: {error}") from error
    if args.duration == 0:
        raise UsageError("--duration must be more than 0")
    stretch = args.start or 0, args.duration or math.inf
    return Settings(args.quality, args.max_pixels, args.range, args.fast_encode, args.width, effects, *stretch)


def _print_outcome(outcome: Outcome, as_json: bool) -> None:
    if outcome.error:
        log.error("error: %s", outcome.error)
    for notice in outcome.notices:
        log.warning("%s: %s", outcome.job.output or outcome.job.name, notice)
    if outcome.status == "done" and not as_json and sys.stdout:
        for path in outcome.job.files:
            sys.stdout.buffer.write(os.fsencode(path) + b"\n")  # a name need not be valid in the terminal's encoding
        sys.stdout.buffer.flush()


def _entry(outcome: Outcome) -> dict[str, Any]:
    job, exists, (width, height) = outcome.job, outcome.status != "failed", outcome.size or (None, None)
    return {
        "input": str(job.source or STREAM),
        "output": str(job.output) if exists else None,
        "comparison": str(job.comparison) if exists and job.compare else None,
        "status": outcome.status,
        "error": outcome.error,
        "notices": outcome.notices,
        "width": width,
        "height": height,
        "frames": outcome.frames if outcome.status == "done" else None,
        "seconds": outcome.seconds and round(outcome.seconds, 4),
    }


def _report(
    name: str, facts: "list[EngineFacts]", entries: list[dict[str, Any]], left_out: dict[Path, str]
) -> dict[str, Any]:
    def every(field: str, separator: str) -> str | None:
        parts = (part for each in facts for part in (getattr(each, field) or "").split(separator))
        return separator.join(dict.fromkeys(filter(None, parts))) or None

    return {
        "engine": name if facts else None,
        "backend": every("backend", ","),
        "precision": every("precision", ","),
        "fallback": every("fallback", "; "),
        "files": entries,
        "left_out": [{"input": str(path), "reason": reason} for path, reason in left_out.items()],
    }
