"""A picture, an animation or a file of pages through the models, wherever it comes from and goes to."""

import io
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import BinaryIO

from ..errors import PnenError
from ..hosting import Progress
from ..images import formats
from ..images.formats import Format
from ..images.picture import Frames, Picture
from ..images.processing import process_image, process_in_range, range_of
from ..images.tones.ranges import Range, checked_range, shared_range
from ..images.writing import check_holds, encode_picture, frame_writer
from ..pixels.sizing import side_by_side
from .calling import JobModel, naming_failures
from .jobs import Settings
from .resizing import at_width, result_size

Size = tuple[int, int]


@dataclass(frozen=True)
class Result:
    data: bytes
    format: Format
    notices: tuple[str, ...]
    size: Size
    frames: int
    seconds: float
    """The time in the engine."""


def process_in_memory(
    source: Picture | Frames,
    model: JobModel,
    settings: Settings,
    format: Format | None = None,
    name: str = "the picture",
    progress: Progress | None = None,
) -> Result:
    """The file that `pnen-infer` would write, or PnenError. `progress` counts the frames of an animation."""
    target = target_of(source, format)
    with naming_failures(name):
        if isinstance(source, Picture):
            check_format(target, source, result_size(source, model.models.scale, settings))
            after = process_picture(source, model, settings)
            data, notices = encode_picture(after, target, settings.quality)
            return Result(data, target, notices, after.size, 1, model.seconds)
        check_format(target, source, None)
    notices, size = process_frames(source, [file := io.BytesIO()], target, model, settings, name, progress)
    return Result(file.getvalue(), target, notices, size, source.count - source.poster, model.seconds)


def target_of(source: Picture | Frames, asked: Format | None) -> Format:
    own = source.format if isinstance(source, Frames) else source.metadata.format
    return asked or formats.for_result(own, isinstance(source, Frames))


def check_format(target: Format, source: Picture | Frames, size: Size | None) -> None:
    """Raise PnenError unless it can hold the result. `size` is that of a picture's."""
    try:
        target.codec()
    except ImportError as error:
        raise PnenError(str(error)) from error
    if isinstance(source, Frames):
        check_holds(target, source)
    elif target not in formats.WRITABLE:
        raise PnenError(formats.ONLY_ANIMATIONS)
    elif size:
        target.check_size(*size)


def process_picture(picture: Picture, model: JobModel, settings: Settings) -> Picture:
    return at_width(process_image(picture, model, range=settings.range), settings.width).noting(*model.notices)


def process_frames(
    frames: Frames,
    files: Sequence[BinaryIO],
    target: Format,
    model: JobModel,
    settings: Settings,
    name: str,
    progress: Progress | None,
) -> tuple[tuple[str, ...], Size]:
    """Into the first of `files`, and a comparison into any second. Returns the notices and the first frame's size."""
    ranges = {} if settings.range else _shared_ranges(frames)
    notices, sizes, run = dict.fromkeys(model.notices), [], model if frames.plays is None else model.clip()
    with ExitStack() as stack:
        write, *others = [stack.enter_context(frame_writer(file, target, frames, settings.quality)) for file in files]
        for done, before in enumerate(frames.read()):
            if progress:
                progress(done, frames.count)
            with naming_failures(name):
                sizes.append(result_size(before, model.models.scale, settings))
                tones = checked_range(*settings.range) if settings.range else ranges.get(_kind(before))
                after = at_width(process_in_range(before, run, tones or range_of(before)), settings.width)
                notices |= dict.fromkeys(write(after))
                for write_comparison in others:
                    write_comparison(after.with_pixels(side_by_side(before.pixels, after.pixels)))
    return _condensed(list(notices)), sizes[0]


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
