"""A stream that cannot seek, in the place of a file. It carries Y4M."""

from typing import BinaryIO


class Pipe:
    """`name` follows "cannot read" or "cannot write". `head` was already read from `file`, and is given again."""

    def __init__(self, name: str, file: BinaryIO, head: bytes = b"") -> None:
        self.name, self.file, self._head = name, file, head
        self.bytes_read, self.start = 0, b""

    def read(self, size: int) -> bytes:
        data, self._head = self._head[:size] or self.file.read(size), self._head[size:]
        self.bytes_read, self.start = self.bytes_read + len(data), self.start or data[:256]
        return data

    def __str__(self) -> str:
        return self.name
