"""Compressing a PNG's pixels in strips, on all cores. libpng uses one, and would take longer than a fast model.

The strips depend only on the picture, so the bytes are the same on any number of cores.
"""

import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....hardware import usable_cores

STRIP_BYTES = 1 << 18
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
"""By the number of channels."""
_PAETH = 4
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"
_ADLER_MODULUS = 65521


class _Strip(NamedTuple):
    deflated: bytes
    length: int
    checksum: int
    """Both of the bytes before they were deflated."""


def header(pixels: NDArray[Any]) -> bytes:
    """The body of IHDR for H×W or H×W×C samples of 8 or 16 bits."""
    height, width, channels = np.atleast_3d(pixels).shape
    return struct.pack(">IIBB3x", width, height, 8 * pixels.itemsize, _COLOUR_TYPES[channels])


def compressed(pixels: NDArray[Any]) -> list[bytes]:
    """The pieces of the zlib stream, each for one IDAT."""
    pixels, rows = np.atleast_3d(pixels), max(1, STRIP_BYTES // pixels[0].nbytes)
    tops, compress = range(0, len(pixels), rows), partial(_strip, pixels, rows)
    with ThreadPoolExecutor(usable_cores(), "pnen-png") as pool:  # it starts no thread until it is used
        strips = list((pool.map if len(tops) > 1 else map)(compress, tops))
    low, high = 1, 0
    for strip in strips:  # Adler-32 of the whole, from those of its parts
        high = (high + (strip.checksum >> 16) + strip.length * (low - 1)) % _ADLER_MODULUS
        low = (low + (strip.checksum & 0xFFFF) - 1) % _ADLER_MODULUS
    pieces = [strip.deflated for strip in strips]
    pieces[0] = _ZLIB_HEADER + pieces[0]
    pieces[-1] += _LAST_BLOCK + struct.pack(">HH", high, low)
    return pieces


def _strip(pixels: NDArray[Any], rows: int, top: int) -> _Strip:
    """It ends on a whole byte and refers to nothing before it, so strips can be joined."""
    data = _filtered(pixels, top, min(top + rows, len(pixels)))
    # Run lengths spare zlib its search for matches, which gains nothing on filtered photos.
    stream = zlib.compressobj(wbits=-zlib.MAX_WBITS, memLevel=9, strategy=zlib.Z_RLE)
    return _Strip(stream.compress(data) + stream.flush(zlib.Z_SYNC_FLUSH), len(data), zlib.adler32(data))


def _filtered(pixels: NDArray[Any], top: int, end: int) -> bytes:
    """Each row's filter type, then its bytes less Paeth's guess: the nearest neighbour to left + above − corner."""
    step, first = pixels[0, 0].nbytes, max(top - 1, 0)
    rows = (
        np.ascontiguousarray(pixels[first:end], pixels.dtype.newbyteorder(">")).view(np.uint8).reshape(end - first, -1)
    )
    framed = np.zeros((end - top + 1, step + rows.shape[1]), np.int16)
    framed[-len(rows) :, step:] = rows
    left, above, corner = framed[1:, :-step], framed[:-1, step:], framed[:-1, :-step]
    rise, run = above - corner, left - corner
    to_left, to_above, to_corner = np.abs(rise), np.abs(run), np.abs(rise + run)
    guess = corner + (to_above <= to_corner) * rise  # products are several times as fast as np.where
    guess += ((to_left <= to_above) & (to_left <= to_corner)) * (left - guess)
    lines = np.full((end - top, 1 + rows.shape[1]), _PAETH, np.uint8)
    lines[:, 1:] = framed[1:, step:] - guess
    return lines.tobytes()
