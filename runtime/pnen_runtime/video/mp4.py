"""The boxes that say that an MP4 or MOV is spherical, stereo or ambisonic. FFmpeg's muxer does not write them."""

import os
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

from ..images.records import boxes

_IN_DESCRIPTION = re.compile(rb"\0\0..(SA3D|SAND|st3d|sv3d)", re.DOTALL)
_SPHERICAL = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
"""The UUID of the older form, which is XML in the track itself."""
_TO_DESCRIPTION = (b"mdia", b"minf", b"stbl", b"stsd")

Spatial = tuple[bytes, bytes]
"""Boxes for a track's sample description, and for the track."""


def spatial_boxes(file: BinaryIO) -> dict[int, Spatial]:
    """By the index of each track that has any."""
    found: dict[int, Spatial] = {}
    for index, track in enumerate(body for kind, body in boxes.split(_index_of(file)[1]) if kind == b"trak"):
        description = track
        for name in _TO_DESCRIPTION:
            description = dict(boxes.split(description)).get(name, b"")
        starts = {match[1]: match.start() for match in _IN_DESCRIPTION.finditer(description)}.values()
        inner = b"".join(boxes.box(*next(boxes.split(description[at:]), (b"free", b""))) for at in starts)
        outer = b"".join(boxes.box(*each) for each in boxes.split(track) if each[1].startswith(_SPHERICAL))
        found |= {index: (inner, outer)} if inner or outer else {}
    return found


def add_spatial_boxes(file: BinaryIO, tracks: dict[int, Spatial]) -> None:
    """To a file that ends with its index, as FFmpeg writes it."""

    def grown(body: bytes, path: tuple[bytes, ...], extra: bytes) -> bytes:
        if path:
            return b"".join(
                boxes.box(k, grown(b, path[1:], extra) if k == path[0] else b) for k, b in boxes.split(body)
            )
        kind, entry = next(boxes.split(body[8:]))
        return body[:8] + boxes.box(kind, entry + extra)

    def children(movie: bytes) -> Iterator[bytes]:
        index = -1
        for kind, body in boxes.split(movie):
            index += kind == b"trak"
            if kind == b"trak" and index in tracks:
                body = grown(body, _TO_DESCRIPTION, tracks[index][0]) + tracks[index][1]
            yield boxes.box(kind, body)

    start, movie = _index_of(file)
    file.seek(start)
    file.write(boxes.box(b"moov", b"".join(children(movie))))


def _index_of(file: BinaryIO) -> tuple[int, bytes]:
    """Where the box `moov` starts, and its body."""
    at, end = 0, file.seek(0, os.SEEK_END)
    while at + 16 <= end:
        file.seek(at)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        header, length = (16, long_length) if length == 1 else (8, length or end - at)
        if kind == b"moov" and header <= length <= end - at:
            file.seek(at + header)
            return at, file.read(length - header)
        at += max(length, 8) if length >= 8 else end
    return end, b""
