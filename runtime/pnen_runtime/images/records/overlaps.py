"""Finding out how much a library would read of the directories in a TIFF or an EXIF block.

Directories and their values are found by offsets. Where those overlap or form a loop, a few bytes are read without end.
"""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

from ...errors import PnenError

MAX_EXIF_BYTES = 2 << 20
"""Of its values. A JPEG's whole block has 64 KiB, and a maker's notes from a raw file a few hundred."""

_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))
"""The bytes of a value, by its type."""
_CHILDREN = (34665, 34853, 40965)
"""The tags that point to the photo's, the position's and the interoperability directory."""


def check_tiff(file: BinaryIO) -> None:
    """Raises ValueError for a loop, and PnenError if the directories hold much more than the file does."""
    if _exceeds(file, 2 * file.seek(0, io.SEEK_END) + MAX_EXIF_BYTES, pages=True):
        raise PnenError("its tags overlap, and come to more than twice its own length")


def is_too_large(block: bytes) -> bool:
    return _exceeds(io.BytesIO(block), MAX_EXIF_BYTES, pages=False)


def check_exif(block: bytes) -> None:
    """For the formats whose library reads the block unasked, so that it cannot be left out."""
    if is_too_large(block):
        raise PnenError(f"its EXIF tags come to more than the limit of {MAX_EXIF_BYTES >> 20} MiB")


def _exceeds(file: BinaryIO, limit: int, pages: bool) -> bool:
    """Whatever else is wrong with the directories is left for the library to find."""
    length = file.seek(0, io.SEEK_END)

    def read(at: int, count: int) -> bytes:
        file.seek(min(at, length))
        return file.read(min(count, length))

    head = read(0, 16)
    order, big = "<" if head[:2] == b"II" else ">", b"+" in head[2:4]
    entry = struct.Struct(order + ("HHQ8s" if big else "HHI4s"))
    offset_bytes, count_bytes = (8, 8) if big else (4, 2)

    def number(data: bytes) -> int:
        return int.from_bytes(data, "little" if order == "<" else "big")

    def amounts(at: int, levels: int) -> Iterator[int]:
        table = read(at + count_bytes, number(read(at, count_bytes)) * entry.size)
        yield len(table)
        for tag, kind, count, value in entry.iter_unpack(table[: len(table) - len(table) % entry.size]):
            size = _SIZES.get(kind, 0) * count
            if size > offset_bytes and number(value) + size <= length:
                yield size
            if tag in _CHILDREN and levels:
                yield from amounts(number(value[:size]), levels - 1)

    at, seen = number(head[offset_bytes : 2 * offset_bytes]), set()
    while 0 < at < length:
        if at in seen:
            raise ValueError("its pages form a loop")
        seen.add(at)
        for amount in amounts(at, 2):
            if (limit := limit - amount) < 0:
                return True
        link = at + count_bytes + number(read(at, count_bytes)) * entry.size
        at = number(read(link, offset_bytes)) if pages else 0
    return False
