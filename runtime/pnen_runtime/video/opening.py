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
from ..images.formats import head_of
from ..images.limits import TooManyPixels
from . import matroska
from .memory import check_memory
from .pipes import Pipe
from .pyav import RAW_TAGS, fraction
from .signatures import DEMUXERS

Source = Path | Pipe

_MOST_PIXELS = 2**31 - 1
"""That FFmpeg's option takes."""
_LARGEST_FRAME = 250_000_000
"""About the most pixels that FFmpeg takes."""
Y4M = "yuv4mpegpipe"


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
    file, format = (source, Y4M) if isinstance(source, Pipe) else (f"file:{source}", None)
    open_with = partial(av.open, file, "r", format, options=decoder_limit(max_pixels), **RAW_TAGS)
    with explained(source):
        try:
            container = open_with(container_options=allowed)
            if container.format.name != "mpegts":
                return container
            container.close()  # PyAV warns of an option that is given to another demuxer
            return open_with(container_options=allowed | {"merge_pmt_versions": "1"})  # follows a renumbered track
        except av.FFmpegError as error:
            _check_y4m_header(source, min(max_pixels or _LARGEST_FRAME, _LARGEST_FRAME))
            if not isinstance(error, av.InvalidDataError | av.ArgumentError | av.EOFError):
                raise
            check_memory(0)
            kind = "Y4M, which alone can come through a pipe" if format else "video"
            raise refusal(source, f"it is damaged or cut short, or is no {kind}") from error


def _check_y4m_header(source: Source, max_pixels: int) -> None:
    """FFmpeg answers a size that it cannot take with any error number."""
    head = source.start if isinstance(source, Pipe) else head_of(source)
    if size := re.match(rb"YUV4MPEG2(?=.* W(\d+))(?=.* H(\d+))", head):
        check_size(source, int(size[1]), int(size[2]), max_pixels)


def check_size(source: Source, width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        kind = TooManyPixels if width * height <= _LARGEST_FRAME else PnenError  # no option raises FFmpeg's own
        raise kind(f"cannot read {source}: a frame of {width}×{height} is past the limit of {max_pixels:,} pixels")


def decoder_limit(max_pixels: int) -> dict[str, str]:
    """Options that keep a decoder from allocating a frame far past the limit. It counts the padding too."""
    return {"max_pixels": str(min(max(2 * max_pixels, 1 << 20), _MOST_PIXELS))}


def moving_tracks(container: InputContainer) -> list[av.VideoStream]:
    return [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]


def frame_rate(video: av.VideoStream) -> Fraction | None:
    """A bare stream's average is only FFmpeg's default. DV's is its clock's rate, as is the guess for a slide show."""
    average, guessed = fraction(video.average_rate), fraction(video.guessed_rate)
    bare = video.container.format.flags & cast(int, av.format.Flags.no_timestamps.value)
    return next((rate for rate in ((guessed, average) if bare else (average, guessed)) if rate and rate <= 1000), None)


def packets_of(container: InputContainer) -> Iterator[av.Packet]:
    """Without the empty ones that PyAV adds at the end, where it fails if a track has appeared since the start."""
    format = container.format.name
    if format in ("mpeg", "mpegts"):  # FFmpeg would guess the times of showing that are missing, even across a join
        container.flags &= ~cast(int, av.container.Flags.gen_pts.value)
    for packet in container.demux():
        if not packet.size and packet.pts is packet.dts is packet.pos is None:
            return
        if format == "avi":  # it has no times of showing, and FFmpeg guesses them a frame late
            packet.pts = packet.dts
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
