"""Keeping an XMP packet true to new pixels. It is edited as text, so that everything else stays as it was.

An XML parser would reject the slightly malformed packets that many programs write, and gives no places to edit.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

MAX_ITEMS = 100_000
"""Tags and attributes. A list of plain texts, of which Photoshop writes very long ones, counts as one."""

_ORIENTATION = b"tiff:Orientation"
_EXTRAS = re.compile(rb"G?Container:Directory|hdrgm:Version|G?Camera:MicroVideoOffset|xmpNote:HasExtendedXMP")
_STALE = re.compile(
    rb"xmp:Thumbnails|xap:Thumbnails|tiff:Image(?:Width|Length)|tiff:[XY]Resolution|exif:Pixel[XY]Dimension"
    # These announce data after the picture, which is not copied.
    rb"|xmpNote:HasExtendedXMP|G?Container:Directory|hdrgm:\w+|G?Camera:(?:MotionPhoto|MicroVideo)\w*"
)
_IN_PIXELS = re.compile(
    rb"GPano:(?:CroppedArea\w+|FullPano\w+|LargestValidInteriorRect\w+)|exif:FocalPlane[XY]Resolution"
    rb"|drone-dji:Calibrated(?:FocalLength|OpticalCenter[XY])|mwg-rs:Regions"
)
_NUMBER = re.compile(rb"""(\A\s*+|stDim:[wh]\s*+(?:=\s*+["']|>))([-+]?\d{1,12}+)(\.\d{0,20})?""")
"""A property's own, or a side of the picture that regions were marked on."""
_WRAPPERS = (b"xmpmeta", b"xapmeta", b"RDF", b"Description")

# Each alternative matches at the cost of its own length, so the time is linear whatever the text.
_MARKUP = re.compile(
    rb"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:]]>|\Z)|rdf:li>[^<]*+</rdf:li>(?:\s*+<rdf:li>[^<]*+</rdf:li>)*+"
    rb"""|(?P<closes>/?)(?P<name>[^\s<>/?!]++)(?P<attributes>(?:[^<>"']++|"[^<"]*+"|'[^<']*+')*+)>|)""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rb"""\s(?P<name>[^\s=]++)\s*+=\s*+(?P<quote>["'])(?P<value>.*?)(?P=quote)""", re.DOTALL)


class _Property(NamedTuple):
    name: bytes
    whole: slice
    value: slice


def validated(packet: bytes) -> bytes | None:
    """None for a packet with too many items to go through, which the other functions leave as it is."""
    return None if _properties(packet) is None else packet


def orientation(packet: bytes) -> int | None:
    values = (packet[each.value].strip() for each in _properties(packet) or () if each.name == _ORIENTATION)
    return next((int(value) for value in values if re.fullmatch(rb"[1-8]", value)), None)


@lru_cache(maxsize=1)  # the frames of an animation share a packet
def upright(packet: bytes) -> bytes:
    if orientation(packet) in (None, 1):
        return packet
    return _replaced(packet, [(each.value, b"1") for each in _properties(packet) or () if each.name == _ORIENTATION])


def announces_extras(packet: bytes) -> bool:
    """Whether the file has a gain map, a depth map or a video after the picture."""
    return any(_EXTRAS.fullmatch(each.name) for each in _properties(packet) or ())


@lru_cache(maxsize=1)
def refreshed(packet: bytes, scale: float = 1) -> bytes:
    """For a picture that has grown by `scale`, and without the properties that describe the old file."""

    def scaled(number: re.Match[bytes]) -> bytes:
        value = float(number[2] + (number[3] or b"")) * scale
        return number[1] + (b"%f" % value if number[3] else b"%d" % round(value))

    edits = []
    for each in _properties(packet) or ():
        if _STALE.fullmatch(each.name):
            edits.append((each.whole, b""))
        elif scale != 1 and _IN_PIXELS.fullmatch(each.name):
            edits.append((each.value, _NUMBER.sub(scaled, packet[each.value])))
    return _replaced(packet, edits)


def _replaced(packet: bytes, edits: list[tuple[slice, bytes]]) -> bytes:
    parts, at = [], 0
    for place, text in edits:
        parts += [packet[at : place.start], text]
        at = place.stop
    return b"".join([*parts, packet[at:]])


@lru_cache(maxsize=1)
def _properties(packet: bytes) -> list[_Property] | None:
    items = list(islice(_items(packet), MAX_ITEMS + 1))
    return None if len(items) > MAX_ITEMS else [item for item in items if item]


def _items(packet: bytes) -> Iterator[_Property | None]:
    """The picture's own properties, be they attributes or elements, and None for every other step.

    Those inside another property are not its own: they may describe a picture that it was made from.
    """
    depth, opened, opened_at = 0, None, 0
    for tag in _MARKUP.finditer(packet):
        yield None
        if not tag["name"]:
            continue
        if opened is None and not tag["closes"]:
            if depth == 0 or tag["name"].rpartition(b":")[2] in _WRAPPERS:
                for found in _ATTRIBUTE.finditer(packet, *tag.span("attributes")):
                    yield _Property(found["name"], slice(*found.span()), slice(*found.span("value")))
            else:
                opened, opened_at = tag, depth
        depth += -1 if tag["closes"] else not tag["attributes"].endswith(b"/")
        if opened and depth == opened_at:
            value = slice(opened.end(), max(opened.end(), tag.start()))
            yield _Property(opened["name"], slice(opened.start(), tag.end()), value)
            opened = None
