"""JPEG XR (ITU-T T.832), which is only read. jxrlib decodes the pixels; the tags around them are handled here."""

import re
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np

from ..limits import check_header, check_parts
from ..picture import Metadata, Picture
from ..records import exif, xmp
from ..tones.samples import as_float32, widened
from . import embedded

_XMP, _ICC, _TURN = 700, 34675, 0xBC02
_WIDTH, _HEIGHT, _X_RESOLUTION, _Y_RESOLUTION = range(0xBC80, 0xBC84)
_START, _LENGTH, _ALPHA_START, _ALPHA_LENGTH = range(0xBCC0, 0xBCC4)
_UPSIDE_DOWN, _MIRRORED, _CLOCKWISE = 1, 2, 4
"""The bits of a turn. The quarter turn comes first."""
_PIXELS_A_BYTE = 4096
"""Every block of 256 pixels takes more than a bit. The decoder would make up the rest."""


def check(data: bytes, max_pixels: int) -> None:
    """Each codestream has a size of its own, which is the one that counts."""
    for found in re.finditer(b"WMPHOTO", data):
        is_tiled, is_short = data[found.start() + 9] & 0x80, data[found.start() + 10] & 0x80
        right, bottom, tiles = struct.unpack_from(">HHI" if is_short else ">III", data, found.start() + 12)
        check_header(right + 1, bottom + 1, max_pixels)
        if (pixels := (right + 1) * (bottom + 1)) > _PIXELS_A_BYTE * len(data):
            raise ValueError("the file is truncated")
        if is_tiled:
            check_parts(((tiles >> 20) + 1) * ((tiles >> 8 & 0xFFF) + 1), "tiles", pixels, spare=4096, each=256)


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    start = int.from_bytes(data[4:8], "little") + 2
    table = data[start : start + 12 * int.from_bytes(data[start - 2 : start], "little")]
    counts, tags = dict(struct.iter_unpack("<H2xI4x", table)), dict(struct.iter_unpack("<H6xI", table))
    check_header(tags[_WIDTH], tags[_HEIGHT], max_pixels)
    with embedded.as_declared():
        check(data, embedded.room_for(tags[_WIDTH] * tags[_HEIGHT]))
    # Some encoders put the end of alpha in the place of its length.
    if max(tags[_START] + tags[_LENGTH], tags.get(_ALPHA_LENGTH, 0), tags.get(_ALPHA_START, 0)) > len(data):
        raise ValueError("the file is truncated")
    if turn := tags.get(_TURN, 0):  # the decoder fails on a quarter turn, so it is given none
        entries = (table[at : at + 12] for at in range(0, len(table), 12))
        unturned = (entry[:8] + bytes(4) if entry[:2] == _TURN.to_bytes(2, "little") else entry for entry in entries)
        data = b"".join([data[:start], *unturned, data[start + len(table) :]])
    pixels = np.rot90(imagecodecs.jpegxr_decode(data), -1 if turn & _CLOCKWISE else 0)
    pixels = pixels[:: -1 if turn & _UPSIDE_DOWN else 1, :: -1 if turn & _MIRRORED else 1]
    if np.atleast_3d(pixels).shape[2] > 4:
        raise ValueError("it has more than four channels")
    icc, packet = (data[tags[tag] : tags[tag] + counts[tag]] if tag in tags else None for tag in (_ICC, _XMP))
    dpi = struct.unpack("<ff", struct.pack("<II", tags.get(_X_RESOLUTION, 0), tags.get(_Y_RESOLUTION, 0)))
    losses = ("its EXIF data cannot be read, and was left out",) * (exif.PHOTO_DIRECTORY in tags)
    pixels = widened(pixels, 1) if pixels.dtype == bool else pixels if pixels.dtype.kind == "u" else as_float32(pixels)
    dpi = dpi[::-1] if turn & _CLOCKWISE else dpi
    return Picture(pixels, Metadata(icc=icc, xmp=packet and xmp.upright(packet), dpi=dpi, losses=losses))
