"""Telling a JPEG that lacks only its end marker from one that lacks pixels. libjpeg would paint the rest grey."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

END = b"\xff\xd9"
FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
HUFFMAN_FRAMES = FRAMES & frozenset(range(0xC8))
_PROGRESSIVE = (0xC2, 0xCA)
SCAN = 0xDA
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_FILLERS = (b"\0\0", b"\xaa\x55", b"\xfe\xdb")


def segments(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each marker of the first picture up to its end marker, with the start and end of its body."""
    at = 2
    while found := _MARKER.search(data, at):
        start = found.end() + 2
        if found[0] == END:
            yield END[1], found.start(), found.end()
            return
        at = found.end() + max(int.from_bytes(data[found.end() : start]), 2)
        yield found[0][1], start, at


def has_end(data: bytes) -> bool:
    return data.endswith(END) or any(marker == END[1] for marker, _, _ in segments(data))


def has_trailer(data: bytes) -> bool:
    """Whether a video, a picture or much else follows the end marker. Phones put a few notes there too."""
    end = next((end for marker, _, end in segments(data) if marker == END[1]), len(data))
    trailer = data[end:].strip(b"\0\xff")
    return len(trailer) > 4096 or bool(re.search(rb"ftyp|\xd8\xff[\xdb\xe0\xe1]|\x89PNG", trailer))


def check_whole(data: bytes, decode: Callable[[bytes], NDArray[Any]]) -> bytes:
    """The file with its end marker, or ValueError if any pixel depends on what stands in the marker's place."""
    found = list(segments(data))
    ends = bool(found) and found[-1][0] == END[1]
    if ends:
        data = data[: found.pop()[1]]
    elif data.endswith(bytes(16)):  # space that was never written
        data = data.rstrip(b"\0")
    data = data.rstrip(b"\xff")
    if not found or found[-1][0] != SCAN or not (ends or _has_every_scan(data, found)):
        raise ValueError("the file is truncated")
    restarts = _RESTART.findall(data, found[-1][2])
    restart = bytes([0xFF, 0xD0 + len(restarts) % 8])  # after a cut between two intervals, the decoder looks for it
    first, *others = (decode(data + filler * 64 + restart + filler * 64 + END) for filler in _FILLERS)
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError("the file is truncated")
    return data + END


def _has_every_scan(data: bytes, found: list[tuple[int, int, int]]) -> bool:
    """Whether each coefficient of each component has been sent down to its last bit."""
    missing: set[tuple[int, int]] = set()
    progressive = False
    for marker, start, end in found:
        body = data[start:end]
        if marker in FRAMES:
            missing = {(component, index) for component in body[6::3] for index in range(64)}
            progressive = marker in _PROGRESSIVE
        elif marker == SCAN and end <= len(data):
            first, last, shifts = body[-3:] if progressive else (0, 63, 0)
            if not shifts & 0x0F:
                missing -= {(component, index) for component in body[1:-3:2] for index in range(first, last + 1)}
    return not missing
