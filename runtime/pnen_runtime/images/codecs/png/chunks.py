"""The chunks that a PNG is made of, and libpng to decode the pixels in them."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import imagecodecs
from numpy.typing import NDArray

SIGNATURE = b"\x89PNG\r\n\x1a\n"
Chunk = tuple[bytes, memoryview]


def split(data: bytes | memoryview) -> Iterator[Chunk]:
    """Each sound chunk's type and body. What follows the pixels may be cut off: decoding shows if they are whole."""
    data, at = memoryview(data), len(SIGNATURE)
    while (kind := bytes(data[at + 4 : at + 8])) != b"IEND":
        end = at + 8 + int.from_bytes(data[at : at + 4])
        if end + 4 > len(data):
            if kind in (b"IDAT", b"fdAT"):
                raise ValueError("the file is truncated")
            return
        if zlib.crc32(data[at + 4 : end]) == int.from_bytes(data[end : end + 4]):
            yield kind, data[at + 8 : end]
        elif kind[:1].isupper() or kind in (b"fcTL", b"fdAT"):  # the picture depends on it
            raise ValueError("a checksum is wrong")
        at = end + 4
    yield kind, data[:0]


def chunk(kind: bytes, body: bytes | memoryview) -> bytes:
    return b"".join(_pieces(kind, body))


def file_of(chunks: Iterable[tuple[bytes, bytes | memoryview]]) -> bytes:
    """It adds the signature and the end."""
    return b"".join([SIGNATURE, *(piece for each in chunks for piece in _pieces(*each)), chunk(b"IEND", b"")])


def _pieces(kind: bytes, body: bytes | memoryview) -> list[bytes | memoryview]:
    return [len(body).to_bytes(4), kind, body, zlib.crc32(body, zlib.crc32(kind)).to_bytes(4)]


def decoded(chunks: Iterable[Chunk]) -> NDArray[Any]:
    """The picture that these chunks make by themselves. libpng would inflate all the metadata, and wants an end."""
    return imagecodecs.png_decode(file_of(each for each in chunks if each[0] in (b"IHDR", b"PLTE", b"tRNS", b"IDAT")))
