"""From a picture to a file."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..arrays import checked
from ..atomic import atomic_write
from ..errors import PnenError, first_line
from . import formats
from .fitting import fit
from .formats import Format
from .picture import UNCHANGED, Frames, Picture
from .quality import fine_enough

log = logging.getLogger("pnen")


def write_image(
    path: str | os.PathLike[str],
    image: Picture | NDArray[Any],
    *,
    format: str | None = None,
    quality: int | None = None,
) -> None:
    """Write a file that appears whole or not at all, in `format` ("png", "jpg", ...) or else that of its extension.

    Whatever the file cannot hold is logged as a warning on the logger "pnen". Raises PnenError.
    """
    path = Path(path)
    try:
        data, losses = encode_image(image, format or path.suffix, quality=quality)
    except PnenError as error:
        raise PnenError(f"cannot write {path}: {error}") from error
    with atomic_write(path) as file:
        file.write(data)
    for loss in losses:
        log.warning("%s: %s", path, loss)


def encode_image(
    image: Picture | NDArray[Any], format: str, *, quality: int | None = None
) -> tuple[bytes, tuple[str, ...]]:
    """The bytes of a file, and a note of each thing that it does not hold.

    `quality`, from 1 to 100, applies to lossy formats. Without it they get one that keeps the model's work, and WebP
    is lossless unless the picture came from a lossy file.
    """
    if quality is not None and not 1 <= quality <= 100:
        raise ValueError(f"expected a quality from 1 to 100, got {quality}")
    target = formats.for_writing(format)
    picture = image if isinstance(image, Picture) else Picture(np.asarray(image))
    # A picture from a file may have NaN for its gaps, which is no fault; of that only the type and shape are checked.
    checked(np.broadcast_to(np.zeros((), picture.pixels.dtype), picture.pixels.shape) if image is picture else image)
    return encode_picture(picture, target, quality)


def encode_picture(picture: Picture, target: Format, quality: int | None) -> tuple[bytes, tuple[str, ...]]:
    target.check_size(*picture.size)
    if picture.metadata.original and picture.metadata.format is target and quality is None:
        return picture.metadata.original, tuple(note for note in picture.metadata.losses if UNCHANGED in note)
    with _explained(target):
        picture = fit(picture, target)
        picture, quality = (picture, quality) if quality else fine_enough(picture)
        data, losses = target.codec().encode(picture, quality)
    return data, (*picture.metadata.losses, *losses)


def check_holds(target: Format, frames: Frames) -> None:
    if target is not formats.TIFF and not (target.animates and frames.plays is not None):
        others = "TIFF" if frames.plays is None else "PNG, WebP, GIF or TIFF"
        raise PnenError(f"{target.name} cannot hold its {frames}; use {others}")


@contextmanager
def frame_writer(
    file: BinaryIO, target: Format, frames: Frames, quality: int | None
) -> Iterator[Callable[[Picture], tuple[str, ...]]]:
    """Gives a function to call with the result of each of `frames`, which returns notes of what the file loses.

    `file` must be able to seek and read. It is complete when the block ends.
    """
    check_holds(target, frames)
    drops_poster = frames.poster and target is not formats.PNG
    untimed = () if target.animates or frames.plays is None else (f"{target.name} holds no timing, only pages",)
    with _explained(target):
        writer = target.codec().Writer(file, replace(frames, count=frames.count - drops_poster), quality)

    def add(picture: Picture) -> tuple[str, ...]:
        if drops_poster and picture.metadata.duration is None:
            return ("its still picture for viewers that cannot animate was left out",)
        target.check_size(*picture.size)
        with _explained(target):
            picture = fit(picture, target)
            if quality is None and (finer := fine_enough(picture)[0]).metadata.full_chroma:
                picture = replace(finer, metadata=replace(finer.metadata, lossy=False))  # one quality serves all frames
            return (*picture.metadata.losses, *writer.add(picture), *untimed)

    yield add
    with _explained(target):
        writer.finish()


@contextmanager
def _explained(target: Format) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise PnenError("not enough memory to encode it") from error
    except Exception as error:  # each library has its own types of error
        if isinstance(error, PnenError) or (isinstance(error, OSError) and error.errno):  # the disk's, not its own
            raise
        raise PnenError(f"the {target.name} encoder failed: {first_line(error)}") from error
