"""The tag directories that EXIF and TIFF share, edited where they lie.

A library would write them anew, which moves the maker's notes and breaks the offsets inside those.
"""

import struct
from fractions import Fraction

SHORT, LONG, RATIONAL, DIRECTORY = 3, 4, 5, 13
_CODES = {SHORT: "H", LONG: "I", RATIONAL: "II", DIRECTORY: "I"}
_ENTRY_BYTES = 12


class Directory:
    """One directory in `data`, which starts with a TIFF header; by default the first. Raises ValueError if damaged."""

    def __init__(self, data: bytearray, offset: int | None = None) -> None:
        if data[:4] not in (b"II*\0", b"MM\0*"):
            raise ValueError("no TIFF header")
        self.data, self.order = data, "<" if data[:2] == b"II" else ">"
        start = self._unpack("I", 4)[0] if offset is None else offset
        self._link = start + 2 + _ENTRY_BYTES * self._unpack("H", start)[0]
        if start < 8 or self._link > len(data):
            raise ValueError("a directory lies outside the data")
        self._entries = {self._unpack("H", at)[0]: at for at in range(start + 2, self._link, _ENTRY_BYTES)}

    def get(self, tag: int) -> float | None:
        """The value of a tag that holds one number."""
        if not (place := self._place(tag)):
            return None
        numerator, denominator, *_ = *self._unpack(*place), 1
        return numerator / denominator if denominator else None

    def set(self, tag: int, value: float) -> None:
        """Change a tag that holds one number, if it is there."""
        if not (place := self._place(tag)):
            return
        if place[0] == "II":
            ratio = Fraction(min(value, 4e6)).limit_denominator(1000)
            self._pack(*place, ratio.numerator, ratio.denominator)
        elif place[0] == "H" and value > 0xFFFF:
            self._pack("HII", self._entries[tag] + 2, LONG, 1, int(value))
        else:
            self._pack(*place, int(value))

    def scale_shorts(self, tag: int, scale: float) -> None:
        """Multiply a tag of two to four 16-bit numbers, if it is there."""
        if (at := self._entries.get(tag)) is not None:
            kind, count, pointer = self._unpack("HII", at + 2)
            at = at + 8 if count == 2 else pointer
            if kind == SHORT and 2 <= count <= 4 and 8 <= at <= len(self.data) - 2 * count:
                self._pack(f"{count}H", at, *(min(round(n * scale), 0xFFFF) for n in self._unpack(f"{count}H", at)))

    def child(self, tag: int) -> "Directory | None":
        """The directory that a tag points to, if it can be read."""
        return self._at(self.get(tag))

    def unlink_next(self) -> "Directory | None":
        """Make this the last directory, and return the one that followed it."""
        if self._link + 4 > len(self.data):
            return None
        (offset,) = self._unpack("I", self._link)
        self._pack("I", self._link, 0)
        return self._at(offset)

    def _at(self, offset: float | None) -> "Directory | None":
        try:
            return Directory(self.data, int(offset)) if offset else None
        except ValueError:
            return None

    def _place(self, tag: int) -> tuple[str, int] | None:
        """The struct code and the offset of a tag's number."""
        if (at := self._entries.get(tag)) is None:
            return None
        kind, count, pointer = self._unpack("HII", at + 2)
        if kind not in _CODES or count != 1 or (kind == RATIONAL and not 8 <= pointer <= len(self.data) - 8):
            return None
        return _CODES[kind], pointer if kind == RATIONAL else at + 8

    def _unpack(self, code: str, at: int) -> tuple[int, ...]:
        try:
            return struct.unpack_from(self.order + code, self.data, at)
        except struct.error as error:
            raise ValueError("a directory is cut short") from error

    def _pack(self, code: str, at: int, *values: int) -> None:
        struct.pack_into(self.order + code, self.data, at, *values)
