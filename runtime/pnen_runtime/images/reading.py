"""From a file of any format to an upright picture."""

import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..errors import PnenError, first_line
from . import formats, unreadable
from .limits import MAX_PIXELS, TooManyPixels, check_packing, limit_before_enlarging, result_limit
from .picture import TURNS, Frames, Picture
from .records import exif, xmp

_UNKNOWN = "not an image in a known format (PNG, JPEG, TIFF, WebP and many more)"


def read_image(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a file of the format that its content shows. Raises PnenError with one line: the file and the cause."""
    return _single(open_image(path, max_pixels=max_pixels), os.fspath(path))


def decode_image(file: BinaryIO, name: str, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """`read_image` for an open file or a pipe, which errors call `name`."""
    return _single(open_stream(file, name, max_pixels=max_pixels), name)


def open_image(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS, scale: int = 1) -> Picture | Frames:
    """`read_image` for a file that may hold several pictures. The limit is then that of each.

    A picture that would be too large at `scale` times its width is refused too.
    """
    try:
        with Path(path).open("rb") as file, _limit(max_pixels, scale) as limit:
            return _opened(file, os.fspath(path), limit, partial(Path(path).open, "rb"))
    except OSError as error:
        raise PnenError(f"{os.fspath(path)}: {first_line(error)}") from error


def open_stream(file: BinaryIO, name: str, *, max_pixels: int = MAX_PIXELS, scale: int = 1) -> Picture | Frames:
    with _limit(max_pixels, scale) as limit:
        return _opened(file, name, limit, None)


@contextmanager
def _limit(max_pixels: int, scale: int) -> Iterator[int]:
    try:
        yield (limit := limit_before_enlarging(max_pixels, scale))
    except TooManyPixels as error:
        if limit == max_pixels:
            raise
        reason = f"which keeps a result {scale} times as wide within {result_limit(max_pixels):,} pixels"
        raise TooManyPixels(f"{error}, {reason}") from error


def _single(opened: Picture | Frames, name: str) -> Picture:
    if isinstance(opened, Frames):
        raise PnenError(f"{name}: it has {opened}, and one picture is expected here; pnen-infer processes them all")
    return opened


def _opened(file: BinaryIO, name: str, max_pixels: int, reopen: Callable[[], Any] | None) -> Picture | Frames:
    head = file.read(formats.HEAD_BYTES)
    if not (found := formats.by_content(head)):
        cause = (unreadable.reason(head, Path(name).suffix) or _UNKNOWN) if head else "it is empty"
        raise PnenError(f"{name}: {cause}")
    if file.seekable() and file.tell() == len(head):
        file.seek(0)
    else:
        file, reopen = io.BytesIO(head + file.read()), None
    with _naming(name, found):
        if isinstance(opened := found.codec().decode(file, max_pixels), Picture):
            return _upright(opened, found)
        check_packing(opened.pixels, file.seek(0, os.SEEK_END), max_pixels, str(opened))
        if reopen is None:
            file.seek(0)
            reopen = partial(io.BytesIO, file.read())

    def read() -> Iterator[Picture]:
        with _naming(name, found), reopen() as again:
            count = 0
            for picture in opened.read(again):
                count += 1
                yield _upright(picture, found)
            if count != opened.count:
                raise ValueError(f"it should have {opened}, and has {count}")

    return replace(opened, read=read, format=found)


@contextmanager
def _naming(name: str, found: formats.Format) -> Iterator[None]:
    """Turn whatever a codec raises into one line that names the file."""
    try:
        yield
    except PnenError as error:
        raise type(error)(f"{name}: {error}") from error
    except MemoryError as error:
        raise PnenError(f"{name}: not enough memory to decode it") from error
    except ImportError as error:
        raise PnenError(f"{name}: the {found.name} decoder cannot be loaded: {first_line(error)}") from error
    except Exception as error:  # on damaged data, decoders raise errors of every type
        raise PnenError(f"{name}: damaged or unsupported {found.name}: {first_line(error)}") from error


def _upright(picture: Picture, found: formats.Format) -> Picture:
    old = picture.metadata
    block = exif.validated(old.exif) if old.exif else None
    packet = xmp.validated(old.xmp) if old.xmp else None
    dropped = [name for name, had, has in (("EXIF", old.exif, block), ("XMP", old.xmp, packet)) if had and not has]
    orientation = (block and exif.orientation(block)) or (packet and xmp.orientation(packet)) or 1
    transposed, down, across = TURNS.get(orientation, (False, 1, 1))
    dpi = old.dpi or (exif.dpi(block) if block else None)
    aspect = old.aspect if old.aspect and min(old.aspect) > 0 and old.aspect[0] != old.aspect[1] else None
    if transposed:
        dpi, aspect = dpi and (dpi[1], dpi[0]), aspect and (aspect[1], aspect[0])

    def turned(samples: NDArray[Any]) -> NDArray[Any]:
        view = (samples.swapaxes(0, 1) if transposed else samples)[::down, ::across]
        return np.require(view, requirements=["C", "W"])

    metadata = replace(
        old,
        format=found,
        dpi=dpi if dpi and all(0 < value < math.inf for value in dpi) else None,
        aspect=aspect,
        orientation=orientation,
        exif=block and exif.upright(block, transposed),
        xmp=packet and xmp.upright(packet),
        losses=(*old.losses, *(f"its {name} data is damaged or too large, and was left out" for name in dropped)),
    )
    return Picture(turned(picture.pixels), metadata, None if picture.bands is None else turned(picture.bands))
