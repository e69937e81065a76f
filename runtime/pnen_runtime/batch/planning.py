"""Deciding where each result goes, so that none replaces an input or another result."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from .. import video
from ..images import formats
from ..images.formats import Format
from ..video.containers import Y4M
from ..video.recognition import has_clip_extension, is_named_as_clip
from .inputs import Input, LeftOut, Locations, is_video
from .jobs import COMPARISON, FileSet, Job

log = logging.getLogger("pnen")


@dataclass(frozen=True)
class Destination:
    """Results go to one `file`, into a `folder`, or with neither beside their inputs."""

    model: str
    """What ends the name of a result that lies beside its input."""
    file: Path | None = None
    folder: Path | None = None
    format: Format | None = None
    """None keeps each input's own."""
    compare: bool = False
    skip_existing: bool = False
    container: str | None = None
    """The extension for clips. None keeps each one's own."""


def plan_jobs(
    inputs: Sequence[Input], destination: Destination, on_earlier: LeftOut = lambda path, reason: None
) -> list[Job]:
    """A job for every input that is not itself an earlier result. Nothing is decoded or written."""
    location = Locations()
    earlier = _earlier_results(inputs, destination, location)
    if earlier:
        more = f" and {len(earlier) - 1} more" if len(earlier) > 1 else ""
        log.info("leaving out the results of an earlier run: %s%s", earlier[0].path, more)
    for found in earlier:
        on_earlier(found.path, "it is the result of an earlier run")
    left_out = set(map(id, earlier))
    taken = [found for found in inputs if id(found) not in left_out]
    jobs = [_job(found, destination, location) for found in taken]
    for group in _collisions(jobs, location):
        common = _common_folder([Path(location.folder(taken[index].path)) for index in group])
        names = [taken[index].path.name for index in group]
        usual = [index for index in group if formats.of_file(taken[index].path) in formats.USUAL]
        for index in group:
            if usual == [index]:
                continue
            jobs[index] = _job(taken[index], destination, location, common, mark=len(set(names)) > 1)
            log.info(
                "%s shares its output name with another input, and goes to %s", jobs[index].name, jobs[index].output
            )
    protected = FileSet(found.path for found in inputs if found.named or id(found) not in left_out)
    return _checked(jobs, protected, destination.skip_existing, location)


def _common_folder(folders: Sequence[Path]) -> Path | None:
    """None for folders on different drives."""
    return Path(os.path.commonpath(folders)) if len({folder.drive.lower() for folder in folders}) == 1 else None


def _job(
    found: Input, destination: Destination, location: Locations, common: Path | None = None, mark: bool = False
) -> Job:
    """`common` and `mark` tell namesakes apart: by their folders below `common`, and by their extensions."""
    source = found.path
    if found.problem:
        return Job(source, None, problem=found.problem)
    clip = is_video(source)
    target, extension = (None, _container(source, destination)) if clip else _format(source, destination)
    job = Job(source, destination.file, target, destination.compare, video=clip)
    if destination.file:
        return job

    stem = _stem(source) + (f"_{source.suffix[1:]}" if mark and _stem(source) != source.name else "")
    folder = destination.folder / found.subfolder if destination.folder else source.parent
    if location(folder / source.name) == location(source):
        return replace(job, output=folder / f"{stem}_{destination.model}{extension}")
    if destination.folder and common and (below := Path(location.folder(source)).relative_to(common)).parts:
        folder = destination.folder / below
    return replace(job, output=folder / f"{stem}{extension}")


def _format(source: Path, destination: Destination) -> tuple[Format, str]:
    """The format and the extension of a picture's result."""
    own, named_as = formats.of_file(source), formats.by_extension(source.suffix)
    target = destination.format or formats.for_result(own, animation=own is formats.GIF and _is_animated(source))
    keeps_extension = named_as and (named_as == target if destination.format else own in (target, None))
    return target, source.suffix if keeps_extension else target.extensions[0]


def _container(source: Path, destination: Destination) -> str:
    keeps_own = source.suffix.lower() in video.EXTENSIONS and source.suffix.lower() != Y4M  # which is vast
    return destination.container or (source.suffix if keeps_own else ".mp4")


def _is_animated(gif: Path) -> bool:
    with suppress(Exception), gif.open("rb") as file:  # a damaged file is reported when it is read
        return formats.GIF.codec().is_animated(file)
    return False


def _stem(path: Path) -> str:
    """What follows the last dot of "scan.2024" is part of its name."""
    known = formats.by_extension(path.suffix) or is_named_as_clip(path) or (has_clip_extension(path) and is_video(path))
    return path.stem if known else path.name


def _earlier_results(inputs: Sequence[Input], destination: Destination, location: Locations) -> list[Input]:
    """The inputs that bear the name of another input's result. One named by hand counts only if there is no -o."""
    bases: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, found in enumerate(inputs):
        for ending in (f"_{destination.model}", f"_{destination.model}{COMPARISON}"):
            if found.path.stem.endswith(ending) and not (found.named and destination.folder):
                bases[location.folder(found.path), found.path.stem.removesuffix(ending)].append(index)
    earlier: set[int] = set()
    for found in inputs if bases else ():
        for base in (stem := _stem(found.path), f"{stem}_{found.path.suffix[1:]}"):
            earlier.update(bases.get((location.folder(found.path), base), ()))
    return [inputs[index] for index in sorted(earlier)]


def _collisions(jobs: Sequence[Job], location: Locations) -> list[list[int]]:
    """Groups of jobs with one output. All of a group get new names, so that none depends on the order of inputs."""
    firsts: dict[str, int] = {}
    groups: dict[int, list[int]] = {}
    for index, job in enumerate(jobs):
        if job.output and (first := firsts.setdefault(location(job.output), index)) != index:
            groups.setdefault(first, [first]).append(index)
    return sorted(groups.values())


def _checked(jobs: Sequence[Job], inputs: FileSet, skip_existing: bool, location: Locations) -> list[Job]:
    owners: dict[str, Job] = {}

    def check(job: Job) -> Job:
        for path in job.files:
            if (owner := owners.setdefault(location(path), job)) is not job:
                return replace(job, problem=f"{job.name}: its output {path} is also that of {owner.name}")
        if job.source and any(path in FileSet([job.source]) for path in job.files):
            return replace(job, problem=f"{job.name}: an input is never overwritten; choose another output")
        if skip_existing and job.is_done():
            return replace(job, skip=True)
        if clash := next((path for path in job.files if path in inputs), None):
            return replace(job, problem=f"{job.name}: its output {clash} is also an input, and is never overwritten")
        return job

    return [check(job) for job in jobs]
