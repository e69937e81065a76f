"""PNG. libpng decodes the pixels, because Pillow cuts 16-bit colour to 8 bits; the other chunks are handled here."""

import re
import struct
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from ...colour import grey_if_neutral
from ...limits import check_header
from ...picture import Frames, Picture
from .. import Encoded
from . import animation, strips
from .animation import Writer as Writer
from .chunks import SIGNATURE, decoded, file_of, split
from .metadata import metadata_chunks, read_metadata

_HEADER_BYTES = 33
_PALETTE = 3


def check(data: bytes, max_pixels: int) -> None:
    """For every PNG in `data`."""
    for header in re.finditer(rb"\0\0\0\rIHDR(.{8})", data, re.DOTALL):
        width, height = struct.unpack(">II", header[1])
        check_header(width, height, max_pixels)


def decode(file: BinaryIO, max_pixels: int) -> Picture | Frames:
    head = file.read(_HEADER_BYTES)
    if len(head) < _HEADER_BYTES or head[:8] != SIGNATURE or head[12:16] != b"IHDR":
        raise ValueError("its header is truncated or wrong")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", head, 16)
    check_header(width, height, max_pixels)
    file.seek(0)
    chunks = list(split(file.read()))
    kinds, named = [kind for kind, _ in chunks], dict(chunks)
    if b"IDAT" not in named:
        raise ValueError("the file is truncated")
    metadata = read_metadata([(kind, bytes(body)) for kind, body in chunks if kind not in (b"IDAT", b"fdAT")])
    if b"acTL" in named:
        count, plays = struct.unpack(">II", named[b"acTL"])
        poster = b"fcTL" not in kinds[: kinds.index(b"IDAT")]
        if kinds.count(b"fcTL") < count:
            raise ValueError("the file is truncated")
        if (count := kinds.count(b"fcTL") + poster) > 1:
            read = partial(animation.read, metadata=metadata)
            return Frames(count, read, plays, poster, pixels=count * width * height)
    pixels = decoded(chunks)
    bits = named[b"sBIT"][0] if depth == 16 and named.get(b"sBIT") else depth
    # The standard has such samples stretched, but cameras' programs store them as they are.
    if bits < depth and (colours := Picture(pixels).colours).max() < 2**bits and (colours % 2 ** (16 - bits) > 1).any():
        metadata = replace(metadata, range=(0, 2**bits - 1))
    picture = Picture(pixels, metadata)
    return grey_if_neutral(picture) if colour_type == _PALETTE else picture


def encode(picture: Picture, quality: int | None) -> Encoded:
    data = ((b"IDAT", piece) for piece in strips.compressed(picture.pixels))
    return file_of([(b"IHDR", strips.header(picture.pixels)), *metadata_chunks(picture.metadata), *data]), []
