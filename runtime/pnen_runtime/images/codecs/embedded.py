"""Pictures inside another file: a TIFF's tiles, an icon's sizes. Their decoders go by their own headers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..formats import Format
from ..limits import TooManyPixels

LARGER = "it holds a picture that is larger than it declares"


def room_for(pixels: int) -> int:
    """What a picture that is declared to have so many pixels may be padded to."""
    return 2 * pixels + (1 << 16)


def check(format: Format, data: bytes, pixels: int) -> None:
    """Raise ValueError if `data` would decode to much more than `pixels`, and PnenError if it passes another limit."""
    with as_declared():
        format.codec().check(data, room_for(pixels))


def buffer(size: int) -> Any:
    """Given this as `out`, a decoder of imagecodecs refuses a picture of more bytes before it starts."""
    return np.empty(size, np.uint8).data


@contextmanager
def as_declared() -> Iterator[None]:
    """For a limit that comes from the file, and that the user therefore cannot raise."""
    try:
        yield
    except TooManyPixels as error:
        raise ValueError(LARGER) from error
