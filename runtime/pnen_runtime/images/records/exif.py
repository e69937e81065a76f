"""Keeping an EXIF block true to pixels that were turned, enlarged and changed."""

import re

from . import overlaps
from .directories import Directory

PREFIX = b"Exif\0\0"
"""What JPEG and HEIC put before the block."""

WIDTH, HEIGHT, ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 256, 257, 274, 282, 283, 296
THUMBNAIL_OFFSET, THUMBNAIL_LENGTH, PHOTO_DIRECTORY, PIXEL_WIDTH, PIXEL_HEIGHT = 513, 514, 34665, 40962, 40963
FOCAL_X_RESOLUTION, FOCAL_Y_RESOLUTION = 41486, 41487
SUBJECT_AREA, SUBJECT_LOCATION = 37396, 41492

UNITS_PER_INCH: dict[float, float] = {2: 1, 3: 2.54}


def bare(block: bytes) -> bytes:
    """Without prefixes."""
    return re.sub(b"\\A(?:%s)++" % PREFIX, b"", block)


def validated(block: bytes) -> bytes | None:
    """The bare block, or None if it is damaged or too large. The other functions take only such blocks."""
    block = bare(block)
    try:
        _first(block)
    except ValueError:
        return None
    return None if overlaps.is_too_large(block) else block


def orientation(block: bytes) -> int | None:
    value = _first(block).get(ORIENTATION)
    return None if value is None else int(value)


def dpi(block: bytes) -> tuple[float, float] | None:
    first = _first(block)
    x, y, unit = first.get(X_RESOLUTION), first.get(Y_RESOLUTION), UNITS_PER_INCH.get(first.get(RESOLUTION_UNIT) or 2)
    return (x * unit, y * unit) if x and y and unit else None


def upright(block: bytes, transposed: bool) -> bytes:
    """For pixels that have been turned, so that no viewer turns them again."""
    first = _first(block)
    first.set(ORIENTATION, 1)
    x, y = first.get(X_RESOLUTION), first.get(Y_RESOLUTION)
    if transposed and x and y:
        first.set(X_RESOLUTION, y)
        first.set(Y_RESOLUTION, x)
    return bytes(first.data)


def scaled(block: bytes, scale: float) -> bytes:
    first = _first(block)
    places = [(first, X_RESOLUTION), (first, Y_RESOLUTION)]
    if photo := first.child(PHOTO_DIRECTORY):  # photogrammetry takes the size of the sensor from these
        places += [(photo, FOCAL_X_RESOLUTION), (photo, FOCAL_Y_RESOLUTION)]
        for tag in (SUBJECT_AREA, SUBJECT_LOCATION):
            photo.scale_shorts(tag, scale)
    for directory, tag, value in [(each, tag, each.get(tag)) for each, tag in places]:  # they may share their bytes
        directory.set(tag, (value or 0) * scale)
    return bytes(first.data)


def refreshed(block: bytes, width: int, height: int) -> bytes:
    """With the size of the new pixels, and without the thumbnail of the old ones."""
    first = _first(block)
    first.set(WIDTH, width)
    first.set(HEIGHT, height)
    if photo := first.child(PHOTO_DIRECTORY):
        photo.set(PIXEL_WIDTH, width)
        photo.set(PIXEL_HEIGHT, height)
    if thumbnail := first.unlink_next():
        start, length = int(thumbnail.get(THUMBNAIL_OFFSET) or 0), int(thumbnail.get(THUMBNAIL_LENGTH) or 0)
        if first.data[start : start + 2] == b"\xff\xd8":
            first.data[start : start + length] = bytes(length if start + length < len(block) else 0)
    return validated(bytes(first.data)) or block  # offsets in a damaged block can overlap its first directory


def with_dpi(block: bytes | None, resolution: tuple[float, float] | None) -> bytes | None:
    """For the formats that have no other place for a resolution."""
    if not resolution or (block and dpi(block)):
        return block
    from PIL import Image

    tags = Image.Exif()
    tags.load(block or b"")
    tags.update({X_RESOLUTION: float(resolution[0]), Y_RESOLUTION: float(resolution[1]), RESOLUTION_UNIT: 2})
    return tags.tobytes().removeprefix(PREFIX)


def _first(block: bytes) -> Directory:
    return Directory(bytearray(block))
