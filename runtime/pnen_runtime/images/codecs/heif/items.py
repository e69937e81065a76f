"""The items of a file: its pictures, their tiles and their metadata."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ...records import boxes

_VERSION_AND_FLAGS = 4


@dataclass
class Item:
    kind: bytes = b""
    properties: dict[bytes, bytes] = field(default_factory=dict)
    data: memoryview = field(default_factory=lambda: memoryview(b""))
    """Only its first extent."""
    parts: list[int] = field(default_factory=list)
    """The items that it is made of, such as the tiles of a grid."""


class _Fields:
    """Reads the body of a box, which starts with its version and flags."""

    def __init__(self, body: bytes | None) -> None:
        self._body, self.at = body or bytes(12), 0
        self.version, self.flags = self.take(1), self.take(3)

    def take(self, size: int) -> int:
        self.at += size
        if self.at > len(self._body):
            raise ValueError("a box is cut short")
        return int.from_bytes(self._body[self.at - size : self.at])

    def number(self, wide_from: int) -> int:
        """An item's number or a count, which has 32 bits from some version on."""
        return self.take(4 if self.version >= wide_from else 2)


def parse(data: bytes) -> tuple[Item, dict[int, Item]]:
    """The primary item, which is empty if there is none, and all items by their numbers."""
    meta = dict(boxes.split(next(_bodies(data, b"meta"), b"")[_VERSION_AND_FLAGS:]))
    items: dict[int, Item] = {}

    def item(number: int) -> Item:
        return items.setdefault(number, Item())

    (fields := _Fields(meta.get(b"iinf"))).number(1)
    for body in _bodies(meta.get(b"iinf", b"")[fields.at :], b"infe"):
        described = item((entry := _Fields(body)).number(3))
        described.kind = body[entry.at + 2 : entry.at + 6]
    for number, in_meta, start, length in _locations(_Fields(meta.get(b"iloc"))):
        item(number).data = memoryview(meta.get(b"idat", b"") if in_meta else data)[start:][: length or None]
    for body in _bodies(meta.get(b"iref", b"")[_VERSION_AND_FLAGS:], b"dimg"):
        fields = _Fields(meta[b"iref"][:_VERSION_AND_FLAGS] + body)
        item(fields.number(1)).parts += [fields.number(1) for _ in range(fields.take(2))]
    properties = list(boxes.split(next(_bodies(meta.get(b"iprp", b""), b"ipco"), b"")))
    for fields in map(_Fields, _bodies(meta.get(b"iprp", b""), b"ipma")):
        for _ in range(fields.take(4)):
            owner, size = item(fields.number(1)), 1 + (fields.flags & 1)
            indices = [fields.take(size) % (1 << 8 * size - 1) for _ in range(fields.take(1))]
            owner.properties.update(properties[index - 1] for index in indices if 0 < index <= len(properties))
    return items.get(_Fields(meta.get(b"pitm")).number(1), Item()), items


def first_samples(data: bytes) -> Iterator[memoryview]:
    """The file from the start of each track on. A still picture can be a track of one frame."""
    tables = [data]
    for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
        tables = [body for outer in tables for body in _bodies(outer, kind)]
    for table in tables:
        for kind, body in boxes.split(table):
            if kind in (b"stco", b"co64"):
                yield memoryview(data)[int.from_bytes(body[8 : 12 if kind == b"stco" else 16]) :]


def _bodies(data: bytes, wanted: bytes) -> Iterator[bytes]:
    return (body for kind, body in boxes.split(data) if kind == wanted)


def _locations(fields: _Fields) -> Iterator[tuple[int, bool, int, int]]:
    """Each item's number, whether its data is in the box "idat", and the start and length of its first extent."""
    (offset_size, length_size), (base_size, index_size) = divmod(fields.take(1), 16), divmod(fields.take(1), 16)
    index_size *= fields.version > 0
    for _ in range(fields.number(2)):
        number, method, _ = fields.number(2), fields.take(2 * (fields.version > 0)), fields.take(2)
        base, extents = fields.take(base_size), fields.take(2)
        if extents:
            fields.take(index_size)
            yield number, method & 15 == 1, base + fields.take(offset_size), fields.take(length_size)
            fields.at += (extents - 1) * (index_size + offset_size + length_size)
