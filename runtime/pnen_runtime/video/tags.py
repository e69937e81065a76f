"""The tags of a clip, of its tracks and of its chapters. Their bytes pass through, in any encoding."""

import re

from av.container import InputContainer, OutputContainer
from av.stream import Stream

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


def copy_tags_and_chapters(source: InputContainer, target: OutputContainer, origin: float, stop: float) -> None:
    """The chapters are cut to the time from `origin` to `stop`."""
    target.metadata.update(_lasting(source.metadata))
    chapters = []
    for chapter in source.chapters():
        tick = float(chapter["time_base"] or 1)
        start, end = (round(max(min(chapter[at], stop / tick) - origin / tick, 0)) for at in ("start", "end"))
        if start < end or origin <= chapter["start"] * tick < stop:
            chapters.append(chapter | {"start": start, "end": end, "metadata": _lasting(chapter["metadata"])})
    target.set_chapters(chapters)


def labels_of(container: InputContainer | OutputContainer) -> dict[str, str]:
    """What people would miss: the name of each tag, by its value."""
    every = [container.metadata, *(stream.metadata for stream in container.streams)]
    tags = {value.strip(): name.lower() for each in every for name, value in _lasting(each).items()}
    chapters = {"": "chapters"} if container.chapters() else {}
    return {value: name for value, name in tags.items() if value and not _TECHNICAL.fullmatch(name)} | chapters


def missing_from(written: InputContainer, labels: dict[str, str]) -> list[str]:
    """Muxers may change the name of a tag, or else its form."""
    held = labels_of(written)
    return list(
        dict.fromkeys(name for value, name in labels.items() if value not in held and name not in held.values())
    )


def _lasting(metadata: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in metadata.items() if not _STALE.fullmatch(name)}
