"""The tags of a clip, of its tracks and of its chapters."""

import re
from contextlib import suppress
from typing import BinaryIO

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from .pyav import RAW_TAGS

_STALE = re.compile(
    r"(encoder|software|duration|bps|number_of_\w+|_statistics_\w+|alpha_mode|vendor_id"
    r"|major_brand|minor_version|compatible_brands)(-\w+)?",
    re.I,
)
"""They describe the old encoding."""
_TECHNICAL = re.compile(
    r"handler_name|language|creation_time|timecode|filename|mimetype"
    r"|\w*(uid|umid|_ul)|company_name|(product|toolkit|application)_\w+",  # MXF's record of the program that wrote it
    re.I,
)
"""Each container has a way of its own to hold these, or no use for them."""


def copy_labels(source: Stream, target: Stream) -> None:
    target.metadata.clear()
    # MP4 and MOV hold a track's title, which FFmpeg writes from `title` and reads as `name`.
    target.metadata.update({"title" if k == "name" else k: v for k, v in _lasting(source.metadata).items()})
    target.disposition = source.disposition


def copy_tags_and_chapters(source: InputContainer, target: OutputContainer) -> None:
    target.metadata.update(_lasting(source.metadata))
    target.set_chapters([chapter | {"metadata": _lasting(chapter["metadata"])} for chapter in source.chapters()])


def labels_of(container: InputContainer | OutputContainer) -> dict[str, str]:
    """What people would miss: the name of each tag, by its value."""
    every = [container.metadata, *(stream.metadata for stream in container.streams)]
    tags = {value.strip(): name.lower() for each in every for name, value in _lasting(each).items()}
    chapters = {"": "chapters"} if container.chapters() else {}
    return {value: name for value, name in tags.items() if value and not _TECHNICAL.fullmatch(name)} | chapters


def missing_from(file: BinaryIO, labels: dict[str, str]) -> list[str]:
    """Muxers drop a tag in silence, so only the finished file can tell. They may change its name, or else its form."""
    file.seek(0)
    with av.open(file, "r", container_options={"probesize": "32", "analyzeduration": "1"}, **RAW_TAGS) as written:
        held = labels_of(written)
    return list(
        dict.fromkeys(name for value, name in labels.items() if value not in held and name not in held.values())
    )


def _lasting(metadata: dict[str, str]) -> dict[str, str]:
    return {_unicode(name): _unicode(value) for name, value in metadata.items() if not _STALE.fullmatch(name)}


def _unicode(text: str) -> str:
    """Old containers name no encoding. What is no UTF-8 is taken for Latin-1, as Windows extends it."""
    raw = text.encode(errors="surrogateescape")
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    return raw.decode("latin-1")
