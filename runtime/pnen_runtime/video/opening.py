"""Opening a clip with FFmpeg, and what its header alone can tell."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, cast

import av
from av.container import InputContainer
from av.stream import Disposition

from ..errors import PnenError, first_line
from . import matroska
from .memory import check_memory
from .pipes import Pipe
from .pyav import RAW_TAGS, fraction
from .recognition import DEMUXERS

Source = Path | Pipe

_MOST_PIXELS = 2**31 - 1
"""That FFmpeg's option takes."""
_LONGEST_DELAY = 10
"""From decoding a frame to showing it, in seconds."""


@contextmanager
def explained(source: Source) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (av.FFmpegError, OSError, ImportError) as error:  # PyAV loads some of itself late
        check_memory(0)
        raise refusal(source, getattr(error, "strerror", None) or first_line(error)) from error


def refusal(source: Source, reason: str) -> PnenError:
    return PnenError(f"cannot read {source}: {reason}")


def open_input(source: Source, max_pixels: int) -> InputContainer:
    """FFmpeg decodes the first frames as it opens a file; where it can be told so, none above `max_pixels`."""
    allowed = {"format_whitelist": DEMUXERS, "protocol_whitelist": "file"}
    file, format = (source, "yuv4mpegpipe") if isinstance(source, Pipe) else (f"file:{source}", None)
    open_with = partial(av.open, file, "r", format, options=decoder_limit(max_pixels), **RAW_TAGS)
    with explained(source):
        try:
            container = open_with(container_options=allowed)
            if container.format.name != "mpegts":
                return container
            container.close()  # PyAV warns of an option that is given to another demuxer
            return open_with(container_options=allowed | {"merge_pmt_versions": "1"})  # follows a renumbered track
        except (av.InvalidDataError, av.ArgumentError, av.EOFError) as error:
            check_memory(0)
            kind = "Y4M, which alone can come through a pipe" if format else "video"
            raise refusal(source, f"it is damaged or cut short, or is no {kind}") from error


def decoder_limit(max_pixels: int) -> dict[str, str]:
    """Options that keep a decoder from allocating a frame far past the limit. It counts the padding too."""
    return {"max_pixels": str(min(max(2 * max_pixels, 1 << 20), _MOST_PIXELS))}


def moving_tracks(container: InputContainer) -> list[av.VideoStream]:
    return [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]


def frame_rate(video: av.VideoStream) -> Fraction:
    """A bare stream's average is only FFmpeg's default, and that of DV is its clock's rate."""
    average, guessed = fraction(video.average_rate), fraction(video.guessed_rate)
    bare = video.container.format.flags & cast(int, av.format.Flags.no_timestamps.value)
    return (guessed if bare or not average or average > 1000 else average) or average or Fraction(25)


def packets_of(container: InputContainer) -> Iterator[av.Packet]:
    """Without the empty ones that PyAV adds at the end, where it fails if a track has appeared since the start."""
    format = container.format.name
    for packet in container.demux():
        if not packet.size and packet.pts is packet.dts is packet.pos is None:
            return
        # Where a file has no time of showing, FFmpeg guesses one: a frame late in AVI, and across a join in MPEG.
        if format == "avi":
            packet.pts = packet.dts
        elif format in ("mpeg", "mpegts") and packet.pts is not None and packet.dts is not None:
            packet.pts = packet.pts if 0 <= (packet.pts - packet.dts) * packet.time_base < _LONGEST_DELAY else None
        if packet.size:
            yield packet


def is_whole(path: Path, container: InputContainer) -> bool:
    if "matroska" in container.format.name:
        return matroska.is_whole(path)
    if container.format.name == "avi":
        with path.open("rb") as file:
            if path.stat().st_size < int.from_bytes(file.read(8)[4:], "little") < 0xFFFFFFFF:
                return False
    lasts = [entries[-1] for stream in container.streams if len(entries := stream.index_entries)]
    return all(last.pos + last.size <= path.stat().st_size for last in lasts)


def ends_between_packs(path: Path, container: InputContainer) -> bool:
    """As a recording does, or one file of a disc, though that may be within a frame."""
    sizes = {"mpegts": (188, 192, 204), "mpeg": (2048,)}.get(container.format.name, ())
    return any(path.stat().st_size % size == 0 for size in sizes)


def descriptions(container: Any) -> dict[int, str]:
    """What ffprobe would print of each track, by its index. PyAV has no other way to some of that."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    av.logging.set_libav_level(av.logging.VERBOSE)  # for the position of the chroma
    try:
        parts = re.split(r"(?m)^ +Stream #0:(\d+)", container.dumps_format())
    finally:
        av.logging.set_libav_level(av.logging.INFO)
        av.logging.set_level(level)
    return dict(zip(map(int, parts[1::2]), parts[2::2], strict=True))


def codec_of(description: str) -> tuple[str, str]:
    """The kind of track, and its codec as FFmpeg now sees it. PyAV keeps the one that it began with."""
    found = re.search(r"(Video|Audio|Subtitle): (\w+)", description)
    return (found[1].lower(), found[2]) if found else ("", "")


def crop_of(description: str) -> tuple[int, ...]:
    """The pixels that players hide on the left, right, top and bottom: a clean aperture, or Matroska's crop."""
    found = re.search(r"(?mi)^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)$", description)
    return tuple(map(int, found.groups())) if found else (0, 0, 0, 0)


def chroma_position_of(description: str) -> str:
    found = re.search(r"Video: .*[( ](left|center|topleft)\)", description)
    return found[1] if found else "left"
