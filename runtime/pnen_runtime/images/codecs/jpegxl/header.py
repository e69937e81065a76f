"""The start of a JPEG XL codestream (ISO/IEC 18181-1), of which imagecodecs tells nothing.

It also labels every picture of more than 8 bits as linear light, so the label is rewritten here.
"""

from dataclasses import dataclass

from ...colour import unless_srgb

SRGB = (1, 13)

_HEADER_BYTES = 1 << 13
_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SIDE = ((9, 1), (13, 1), (18, 1), (30, 1))
_ENUM = ((0, 0), (0, 1), (4, 2), (6, 18))
_RGB, _GREY, _D65, _CUSTOM, _P3, _DCI, _ALPHA = 0, 1, 1, 2, 11, 11, 0
_DISPLAY_P3 = 12
_TRANSFERS = (1, 8, 13, 16, 17, 18)


class _Bits:
    """Reads from the lowest bit of the first byte on."""

    def __init__(self, data: bytes) -> None:
        self.all, self.at, self._length = int.from_bytes(data[:_HEADER_BYTES], "little"), 16, 8 * len(data)

    def take(self, count: int = 1) -> int:
        self.at += count
        if self.at > self._length:
            raise ValueError("the file is truncated")
        return (self.all >> (self.at - count)) & ((1 << count) - 1)

    def choice(self, *codes: tuple[int, int]) -> int:
        """Two bits choose how many more follow, and what is added to them."""
        count, offset = codes[self.take(2)]
        return offset + self.take(count)

    def size(self) -> tuple[int, int]:
        small = self.take()
        height = 8 * (self.take(5) + 1) if small else self.choice(*_SIDE)
        if ratio := _RATIOS[self.take(3)]:
            return height * ratio[0] // ratio[1], height
        return 8 * (self.take(5) + 1) if small else self.choice(*_SIDE), height

    def depth(self) -> int:
        """Bits a sample; 0 for floats."""
        if not self.take():
            return self.choice((0, 8), (0, 10), (0, 12), (6, 1))
        self.choice((0, 32), (0, 16), (0, 24), (6, 1))
        self.take(4)
        return 0


@dataclass
class Header:
    size: tuple[int, int]
    bits: int = 8
    lossy: bool = True
    premultiplied: bool = False
    extras: int = 0
    """The channels after the colours."""
    has_bands: bool = False
    """One of those is not alpha. The fields after `bits` have then not been read."""
    icc: bool = False
    cicp: tuple[int, int] | None = None
    custom: bool = False
    """Its colour space has no code points."""
    depth_at: int = 0
    """A position in bits, as are those of `colours`; 0 in a header that leaves everything to the defaults."""
    colours: tuple[int, int] = (0, 0)


def parse(stream: bytes) -> Header:
    """Raises ValueError for what cannot be processed."""
    bits = _Bits(stream)
    header = Header(bits.size())
    if bits.take():
        return header
    if bits.take():
        bits.take(3)  # the orientation, which the decoder applies
        if bits.take():
            bits.size()
        if bits.take():  # a preview's size
            eighths = ((0, 16), (0, 32), (5, 1), (9, 33))
            codes = eighths if bits.take() else ((6, 1), (8, 65), (10, 321), (12, 1345))
            bits.choice(*codes)
            if not bits.take(3):
                bits.choice(*codes)
        if bits.take():
            raise ValueError("it is an animation; convert it to PNG or WebP first")
    header.depth_at, header.bits = bits.at, bits.depth()
    bits.take()
    header.extras = bits.choice((0, 0), (0, 1), (4, 2), (12, 1))
    header.has_bands = header.extras > 1 or bool(header.extras and not bits.take() and not _alpha(bits, header))
    if header.has_bands:
        return header
    header.lossy, start = bool(bits.take()), bits.at
    if not bits.take():
        _colours(bits, header)
    header.colours = (start, bits.at)
    return header


def _alpha(bits: _Bits, header: Header) -> bool:
    if bits.choice(*_ENUM) != _ALPHA:
        return False
    bits.depth()
    bits.choice((0, 0), (0, 3), (0, 4), (3, 1))
    bits.take(8 * bits.choice((0, 0), (4, 0), (5, 16), (10, 48)))  # its name
    header.premultiplied = bool(bits.take())
    return True


def _colours(bits: _Bits, header: Header) -> None:
    def chromaticities(points: int) -> int:
        if (name := bits.choice(*_ENUM)) == _CUSTOM:
            for _ in range(2 * points):
                bits.choice((19, 0), (19, 0), (20, 0), (21, 0))
        return name

    header.icc, space = bool(bits.take()), bits.choice(*_ENUM)
    if header.icc:
        return
    if space not in (_RGB, _GREY):
        raise ValueError("its samples are neither grey nor RGB")
    white, primaries = chromaticities(1), 1 if space == _GREY else chromaticities(3)
    gamma = bits.take(24) / 1e7 if bits.take() else None
    transfer = bits.choice(*_ENUM) if gamma is None else 13 if abs(gamma - 1 / 2.2) < 0.01 else 0
    bits.choice(*_ENUM)  # the rendering intent
    header.custom = not transfer or primaries == _CUSTOM or (white != _D65 and (white, primaries) != (_DCI, _P3))
    if not header.custom:
        header.cicp = unless_srgb(_DISPLAY_P3 if (white, primaries) == (_D65, _P3) else primaries, transfer)


def can_label(cicp: tuple[int, int]) -> bool:
    return cicp[0] in (1, 9, _P3, _DISPLAY_P3) and cicp[1] in _TRANSFERS


def alone(stream: bytes) -> bytes:
    """A codestream from imagecodecs without its frames."""
    start, end = parse(stream).colours
    if not start or (_Bits(stream).all >> end) & 0b111 != 0b100:  # no extensions and the default transform end it
        raise ValueError("this version of imagecodecs writes a header that is not foreseen")
    return stream[: (end + 3 + 7) // 8]


def labelled(stream: bytes, cicp: tuple[int, int], grey: bool) -> bytes:
    """A codestream from imagecodecs with another colour space."""
    (start, _), (primaries, transfer) = parse(stream).colours, cicp
    names = [_GREY, _D65] if grey else [_RGB, _DCI if primaries == _P3 else _D65, min(primaries, _P3)]
    fields = [(0, 2), *map(_enum, names), (0, 1), _enum(transfer), _enum(1), (0b100, 3)]
    value, at = _Bits(stream).all & ((1 << start) - 1), start
    for field, count in fields:
        value, at = value | field << at, at + count
    return value.to_bytes((at + 7) // 8, "little") + stream[len(alone(stream)) :]


def deepened(stream: bytes, header: Header) -> bytes:
    """A lossy codestream of 8 or 10 bits that asks to be decoded to 12. No sample depends on that."""
    value = int.from_bytes(stream[:64], "little") & ~(0b111 << header.depth_at) | 0b100 << header.depth_at
    return value.to_bytes(len(stream[:64]), "little") + stream[64:]


def _enum(value: int) -> tuple[int, int]:
    """The bits of a name, and how many they are."""
    return (value, 2) if value < 2 else (2 | (value - 2) << 2, 6) if value < 18 else (3 | (value - 18) << 2, 8)
