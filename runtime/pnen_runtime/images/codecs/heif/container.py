"""What the items of a file come to: their cost, and what they say of the picture."""

import struct
from collections import Counter
from fractions import Fraction

from ...limits import check_header, check_parts
from ...records import boxes, exif, overlaps
from .. import embedded
from . import av1
from .items import first_samples, parse

_PICTURES = 8
"""A photo's items come to a few times its size: a grid counts beside its tiles, and so do alpha and a gain map."""
_PADDING = 1 << 22
_ALPHA = (b"auxiliary:alpha", b"auxid:1")


class Container:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.primary, self.items = parse(data)

    def check_exif(self) -> None:
        for item in self.items.values():
            if item.kind == b"Exif":
                overlaps.check_exif(exif.bare(bytes(item.data[4:])))

    def check_size(self, shown: int, max_pixels: int) -> None:
        """Refuse a file whose items are far larger than the `shown` pixels that its library reports."""
        width, height = self.size or (0, 0)
        if width * height > embedded.room_for(shown):  # before a crop
            check_header(width, height, max_pixels)
        pixels = max(shown, width * height)
        uses = Counter(part for item in self.items.values() for part in item.parts)
        check_parts(max(uses.total(), len(self.items)), "tiles", pixels, spare=1024, each=1 << 14)
        costs = [self._pixels(number) * max(uses[number], 1) for number in self.items]
        if sum(costs) + sum(map(av1.pixels, first_samples(self._data))) > _PICTURES * pixels + _PADDING:
            raise ValueError(embedded.LARGER)

    def _pixels(self, number: int) -> int:
        """libheif itself holds HEVC to the size that is declared."""
        item = self.items[number]
        width, height = _extent(item.properties) or (0, 0)
        if item.kind == b"av01":
            if (coded := av1.pixels(item.data)) and width * height > embedded.room_for(2 * coded):
                raise ValueError("it holds a picture that is far smaller than it declares")
            return max(width * height, coded)
        if item.kind in (b"grid", b"iovl") and len(item.data) >= 8:
            sides = struct.unpack_from(
                ">II" if item.data[1] & 1 else ">HH", item.data, 4 if item.kind == b"grid" else 10
            )
            return max(width * height, sides[0] * sides[1])
        return width * height

    @property
    def size(self) -> tuple[int, int] | None:
        """Before any crop or turn."""
        return _extent(self.primary.properties)

    def property_of(self, kind: bytes) -> bytes | None:
        """The picture's, or that of its first tile."""
        tile = self.items.get(self.primary.parts[0], self.primary) if self.primary.parts else self.primary
        return self.primary.properties.get(kind) or tile.properties.get(kind)

    def aspect(self, turned: bool) -> tuple[float, float] | None:
        """As `Metadata.aspect`, for the pixels as they are stored or after the container's turn."""
        if len(spacing := self.primary.properties.get(b"pasp", b"")) != 8:
            return None
        across, down = struct.unpack(">II", spacing)
        transposed = turned and int.from_bytes(self.primary.properties.get(b"irot", b"")) & 1
        return (across, down) if transposed else (down, across)

    def crop(self) -> tuple[slice, slice] | None:
        """The rows and columns to show. Raises ValueError if they make no sense."""
        if not self.size or (aperture := self.primary.properties.get(b"clap")) is None:
            return None
        try:
            numbers = struct.unpack(">4IiIiI", aperture)
            width, height, right, down = (Fraction(*numbers[at : at + 2]) for at in range(0, 8, 2))
        except (struct.error, ZeroDivisionError) as error:
            raise ValueError from error
        return _centred(height, down, self.size[1]), _centred(width, right, self.size[0])

    @property
    def has_attachments(self) -> bool:
        """A gain map, a depth map, a mask, or the video of a motion photo."""
        if any(kind == b"mpvd" or (kind == b"sefd" and b"ftyp" in body) for kind, body in boxes.split(self._data)):
            return True
        roles = [item.properties[b"auxC"] for item in self.items.values() if b"auxC" in item.properties]
        return any(item.kind == b"tmap" for item in self.items.values()) or any(
            not role.rstrip(b"\0").endswith(_ALPHA) for role in roles
        )


def _extent(properties: dict[bytes, bytes]) -> tuple[int, int] | None:
    return struct.unpack_from(">II", properties[b"ispe"], 4) if b"ispe" in properties else None


def _centred(length: Fraction, shift: Fraction, whole: int) -> slice:
    start = (whole - length + 2 * shift) // 2
    if not 0 <= start < start + round(length) <= whole:
        raise ValueError
    return slice(start, start + round(length))
