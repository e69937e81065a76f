"""A JPEG XL frame (ISO/IEC 18181-1) that holds 32-bit floats as they are, at about 37 bits each.

From version 0.12, libjxl gives up on some pictures whose samples differ in sign, since its predictions overflow.
"""

import math

import numpy as np
from numpy.typing import NDArray

Fields = list[tuple[int, int]]
"""Values and their widths in bits."""

_GROUP = 256
_LF_GROUP = 8 * _GROUP
_TOKEN_BITS = 6
_ENTRIES = ((10, 0), (14, 1024), (22, 17_408))
"""The widths in which the table of contents can give a section's length, and what each adds to it."""

_PREFIX_CODED: Fields = [(1, 1), (0, 4)]
"""A token is the length of a number, and all its bits but the highest follow."""
_ONE_LEAF: Fields = [(0, 1), (1, 1), (0, 2), *_PREFIX_CODED, (0, 1)]
"""A tree whose every field is zero: a leaf that predicts nothing."""
_EVEN_CODE: Fields = [(0, 1), *_PREFIX_CODED, (1, 1), (5, 4), (31, 5), (0, 2), (0, 2 * 7), (7, 4), (0, 2 * 10)]
"""64 tokens, and of the 18 ways to give their lengths only the eighth: six bits."""
_GROUP_HEADER: Fields = [(1, 1), (1, 1), (0, 2)]
"""The frame's tree, default weights, and no transforms."""


def frame(pixels: NDArray[np.float32]) -> bytes:
    """What follows the header of a lossless codestream for these pixels."""
    height, width, channels = (pixels := np.atleast_3d(pixels)).shape
    shared = [(1, 1), (1, 1), *_ONE_LEAF, *_EVEN_CODE, *_GROUP_HEADER]
    if max(height, width) <= _GROUP:
        sections = [_packed(shared, pixels)]
    else:
        unused = math.ceil(height / _LF_GROUP) * math.ceil(width / _LF_GROUP) + 1
        sections = [_packed(shared), *[b""] * unused]
        for top in range(0, height, _GROUP):
            for left in range(0, width, _GROUP):
                sections.append(_packed(_GROUP_HEADER, pixels[top : top + _GROUP, left : left + _GROUP]))
    contents = [field for section in sections for field in _entry(len(section))]
    return b"".join([_packed(_header(alpha=channels % 2 == 0)), _packed(contents), *sections])


def _header(alpha: bool) -> Fields:
    return [
        *((0, 1), (0, 2), (1, 1), (0, 2), (0, 1)),  # a regular modular frame, without flags, in RGB
        *((0, 2), (0, 2 * alpha), (1, 2), (0, 2)),  # at full size, in groups of 256, in one pass
        *((0, 1), (0, 2), (0, 2 * alpha), (1, 1), (0, 2)),  # it replaces the whole canvas, is the last and has no name
        *((0, 1), (0, 1), (0, 2), (0, 2), (0, 2), (0, 1)),  # no filters, no extensions, and sections in order
    ]


def _entry(length: int) -> Fields:
    choice = sum(length >= offset for _, offset in _ENTRIES) - 1
    width, offset = _ENTRIES[choice]
    return [(choice, 2), (length - offset, width)]


def _packed(fields: Fields, pixels: NDArray[np.float32] | None = None) -> bytes:
    """The fields and then the samples, a plane at a time, from the lowest bit of each byte on."""
    bits = np.array([value >> at & 1 for value, width in fields for at in range(width)], np.uint8)
    if pixels is not None:
        signed = pixels.transpose(2, 0, 1).astype("<f4").ravel().view("<i4")
        numbers = signed << 1 ^ signed >> 31
        tokens = np.frexp(numbers.view("<u4").astype(np.float64))[1][:, None]
        codes = (tokens >> np.arange(_TOKEN_BITS)[::-1] & 1).astype(np.uint8)
        both = np.hstack([codes, np.unpackbits(numbers.view(np.uint8), bitorder="little").reshape(-1, 32)])
        bits = np.concatenate([bits, both[np.arange(-_TOKEN_BITS, 32) < np.maximum(tokens - 1, 0)]])
    return np.packbits(bits, bitorder="little").tobytes()
