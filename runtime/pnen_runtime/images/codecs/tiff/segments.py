"""Checking the strips or tiles of a page. tifffile takes their headers on trust, and pads those that are short."""

import math
from typing import Any

import imagecodecs
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ....errors import PnenError
from ... import formats
from ...limits import check_parts
from .. import embedded

_SPARE_BYTES = 128 << 20
"""A small picture may have tiles of any usual size."""
_PACKED = (
    *(COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PIXTIFF),
    *(COMPRESSION.LZMA, COMPRESSION.ZSTD, COMPRESSION.ZSTD_DEPRECATED),
)
"""These give plain bytes."""
_PICTURES = {
    code: format
    for format, codes in (
        (formats.JPEG, (6, 7, 33007, 34892)),
        (formats.JP2, (33003, 33004, 33005, 34712)),
        (formats.PNG, (34933,)),
        (formats.JXR, (22610, 34934)),
        (formats.WEBP, (34927, 50001)),
        (formats.JXL, (50002, 52546)),
    )
    for code in codes
}
"""With these compressions, each segment is a file of another format."""


def check_layout(page: Any, file_bytes: int) -> None:
    """From the tags alone."""
    parts, count = "tiles" if page.is_tiled else "strips", math.prod(page.chunked)
    check_parts(count, parts, page.size, spare=50_000 if page.is_tiled else 1 << 17, each=256)
    if count * math.prod(page.chunks) * page.dtype.itemsize > 4 * page.nbytes + _SPARE_BYTES:
        raise PnenError(f"its tiles of {page.tilewidth}×{page.tilelength} pixels are far larger than the picture")
    places = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if sum(min(size, file_bytes - at) for at, size in places) > 2 * file_bytes + 4 * page.nbytes:
        raise ValueError(f"its {parts} overlap")
    # Some programs overstate the last strip. Where `check_data` can tell, it is left to judge.
    counted = page.compression not in (COMPRESSION.NONE, *_PACKED)
    if max(at + (size if counted else 1) for at, size in places) > file_bytes:
        raise ValueError("the file is truncated")
    if len(places) < count and not page.is_contiguous:
        raise ValueError(f"some of its {parts} are missing")


def check_data(page: Any) -> None:
    """Whether each segment holds what the page says. One that is left out altogether is a gap in a sparse file."""
    handle = page.parent.filehandle
    for index, (at, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        if not at or not size or index >= math.prod(page.chunked):
            continue
        size = min(size, handle.size - at)
        if page.compression == COMPRESSION.NONE:
            _check_length(page, index, size if not page.is_contiguous else handle.size - at)
            continue
        handle.seek(at)
        data = handle.read(size)
        if page.compression in _PICTURES:
            _check_picture(page, (page.jpegheader or b"") + data)
        elif page.compression in (*_PACKED, COMPRESSION.LERC):
            data = imagecodecs.bitorder_decode(data) if page.fillorder == 2 else data
            room = math.prod(page.chunks) * page.dtype.itemsize
            out = embedded.buffer(room) if page.compression == COMPRESSION.LERC else room
            unpacked = tifffile.TIFF.DECOMPRESSORS[page.compression](data, out=out)
            _check_length(page, index, memoryview(unpacked).nbytes)


def _check_picture(page: Any, data: bytes) -> None:
    format, (height, width, samples) = _PICTURES[page.compression], _shape(page)
    embedded.check(format, data, height * width * math.ceil(samples / 4))
    if format is formats.PNG and sum(map(data.count, (b"zTXt", b"iTXt", b"iCCP"))) > 2:  # libpng inflates them all
        raise ValueError("a tile is full of metadata")


def _shape(page: Any) -> tuple[int, int, int]:
    """The rows, columns and samples of a whole segment."""
    samples = page.shaped[-1]
    return (page.tilelength, page.tilewidth, samples) if page.is_tiled else (page.chunks[0], page.imagewidth, samples)


def _check_length(page: Any, index: int, length: int) -> None:
    if page.photometric == PHOTOMETRIC.YCBCR:  # it may be subsampled, and goes to libtiff, which notices a cut
        return
    height, width, samples = _shape(page)
    bits = sum(page.bitspersample) if isinstance(page.bitspersample, tuple) else page.bitspersample * samples
    row, column = divmod(index, math.ceil(page.imagewidth / width))
    rows = min(height, page.imagelength - row % math.ceil(page.imagelength / height) * height)
    columns = min(width, page.imagewidth - column * width)
    # Some programs store only the part of a tile that lies in the picture.
    if length < rows * math.ceil(width * bits / 8) and length != rows * math.ceil(columns * bits / 8):
        raise ValueError("the file is truncated")
