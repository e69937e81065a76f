"""How finely a JPEG 2000 codestream (ISO/IEC 15444-1, annex A) is cut up. OpenJPEG sets up every part first."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from ...limits import check_bands, check_header, check_parts

START = b"\xff\x4f\xff\x51"
_STYLE, _COMPONENT_STYLE, _TILE_PART, _DATA = 0xFF52, 0xFF53, 0xFF90, 0xFF93
_WHOLE_PRECINCTS = b"\xff" * 33


class Size(NamedTuple):
    width: int
    height: int
    components: int


def check(stream: bytes, max_pixels: int) -> Size:
    right, bottom, left, top, across, down, first_x, first_y, components = struct.unpack_from(">8IH", stream, 8)
    size = Size(right - left, bottom - top, components)
    check_header(size.width, size.height, max_pixels)
    check_bands(*size, max_pixels)
    if not across or not down:
        raise ValueError("its tiles are empty")
    samples = size.width * size.height * components
    tiles = _count(right - first_x, across) * _count(bottom - first_y, down) * components
    check_parts(tiles, "tiles", samples, spare=8192, each=1024)
    layers, styles = 1, set()
    for marker, body in _segments(stream):
        if marker == _STYLE:
            layers = max(layers, int.from_bytes(body[2:4]))
            styles.add(body[5:])
        elif marker == _COMPONENT_STYLE:
            styles.add(body[2 + (components > 256) :])
    for style in styles:
        precincts, blocks = _parts(style, min(across, size.width), min(down, size.height))
        check_parts(tiles * blocks, "code blocks", samples, spare=150_000, each=32)
        check_parts(tiles * precincts * layers, "packets", samples, spare=1_000_000, each=4)
    return size


def _count(length: int, step: int) -> int:
    return -(-length // step)


def _parts(style: bytes, width: int, height: int) -> tuple[int, int]:
    """About how many precincts and code blocks one component of a tile has. Sizes are given as powers of two."""
    levels, block_x, block_y = style[0], style[1] + 2, style[2] + 2
    precincts = blocks = 0
    for resolution, sizes in enumerate((style[5:] or _WHOLE_PRECINCTS)[: levels + 1]):
        shrunk, precinct_x, precinct_y = levels - resolution, sizes & 15, sizes >> 4
        precincts += _count(width, 1 << shrunk + precinct_x) * _count(height, 1 << shrunk + precinct_y)
        halved = resolution > 0  # all but the lowest have three bands of half their size
        across = _count(width, 1 << shrunk + min(block_x + halved, precinct_x))
        down = _count(height, 1 << shrunk + min(block_y + halved, precinct_y))
        blocks += (3 if halved else 1) * across * down
    return precincts, blocks


def _segments(stream: bytes) -> Iterator[tuple[int, bytes]]:
    """The markers of the main header and of each tile's, with their bodies."""
    at, next_part = 2, 0
    while at + 4 <= len(stream):
        marker, length = struct.unpack_from(">HH", stream, at)
        if marker == _TILE_PART:
            next_part = at + int.from_bytes(stream[at + 6 : at + 10])
        if marker == _DATA:
            at = next_part if next_part > at else len(stream)
        else:
            yield marker, stream[at + 4 : at + 2 + length]
            at += 2 + length
