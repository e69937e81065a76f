"""Reading a clip in order, and refusing one that is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition
from numpy.typing import NDArray

from ..errors import PnenError, first_line
from ..images.limits import TooManyPixels
from . import matroska
from .containers import DEMUXERS
from .frames import Unpacker
from .pyav import RAW_TAGS, fraction

_MOST_PACKETS = 256
"""A step holds no more, where the sound goes on without pictures."""


@dataclass(frozen=True)
class Step:
    """The packets of the other tracks that come before a frame, then that frame, if any, and its pixels."""

    packets: list[av.Packet]
    picture: tuple[av.VideoFrame, NDArray[Any]] | None = None


@contextmanager
def open_clip(path: Path, max_pixels: int) -> Iterator["Clip"]:
    with _explained(path):
        if not path.is_file():
            path.stat()
            raise PnenError(f"cannot read {path}: a video must be a plain file")
        options = {"format_whitelist": DEMUXERS, "protocol_whitelist": "file"}
        try:
            container = av.open(f"file:{path}", container_options=options, **RAW_TAGS)
        except (av.InvalidDataError, av.ArgumentError, av.EOFError) as error:
            raise PnenError(f"cannot read {path}: it is damaged or cut short, or is no video") from error
    with container:
        with _explained(path):
            clip = Clip(path, container, max_pixels)
        yield clip


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (av.FFmpegError, OSError) as error:
        raise PnenError(f"cannot read {path}: {getattr(error, 'strerror', None) or first_line(error)}") from error


class Clip:
    """An open file, and the video track in it that is processed."""

    def __init__(self, path: Path, container: InputContainer, max_pixels: int) -> None:
        self.path, self.container, self._max_pixels = path, container, max_pixels
        self.notices: dict[str, None] = {}
        moving = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
        if not moving:
            raise self._refusal("it has no video track")
        self.video = max(moving, key=lambda stream: bool(stream.disposition & Disposition.default))
        if self.video.codec_context is None or (time_base := fraction(self.video.time_base)) is None:
            raise self._refusal("PyAV has no decoder for its video")
        self._check_size(self.video.codec_context.width, self.video.codec_context.height)
        if not self._is_whole():
            raise self._refusal("it is damaged or cut short")
        self.time_base = time_base
        self.rate = fraction(self.video.average_rate or self.video.guessed_rate) or Fraction(25)
        # A broadcast's clock starts anywhere, and a file that started there would open with a wait.
        broadcast = container.format.name in ("mpeg", "mpegts")
        self._origin = Fraction(container.start_time or 0, av.time_base) if broadcast else 0
        self._last: tuple[int, int] | None = None

    def _refusal(self, reason: str) -> PnenError:
        return PnenError(f"cannot read {self.path}: {reason}")

    def _check_size(self, width: int, height: int) -> None:
        if width * height > self._max_pixels:
            limit = f"{self._max_pixels:,} pixels"
            raise TooManyPixels(f"cannot read {self.path}: a frame of {width}×{height} is past the limit of {limit}")

    def _is_whole(self) -> bool:
        """As far as can be told before any work is done."""
        if "matroska" in self.container.format.name:
            return matroska.is_whole(self.path)
        if self.container.format.name == "avi":
            with self.path.open("rb") as file:
                if self.path.stat().st_size < int.from_bytes(file.read(8)[4:], "little") < 0xFFFFFFFF:
                    return False
        lasts = [entries[-1] for stream in self.container.streams if len(entries := stream.index_entries)]
        return all(last.pos + last.size <= self.path.stat().st_size for last in lasts)

    @property
    def expected_frames(self) -> int | None:
        return self.video.frames or round((self.container.duration or 0) / av.time_base * self.rate) or None

    @property
    def is_steady(self) -> bool:
        """Whether the file's index shows a constant frame rate."""
        entries = self.video.index_entries
        gaps = {later.timestamp - entry.timestamp for entry, later in pairwise(entries)}
        return 1 < len(entries) == self.video.frames and max(gaps) - min(gaps) <= max(gaps) // 10

    def steps(self) -> Iterator[Step]:
        decoder, unpack, started = self._decoder(), None, False
        packets: list[av.Packet] = []
        with _explained(self.path):
            for packet in self.container.demux():
                if self._origin:
                    shift = round(self._origin / packet.time_base)
                    packet.pts, packet.dts = (None if t is None else t - shift for t in (packet.pts, packet.dts))
                if packet.stream is self.video:
                    started = started or packet.is_keyframe
                    for frame in self._decode(decoder, packet, started):
                        unpack = unpack or Unpacker(frame)
                        yield Step(packets, (frame, unpack(frame)))
                        packets = []
                elif packet.size:
                    packets.append(packet)
                if len(packets) >= _MOST_PACKETS:
                    yield Step(packets)
                    packets = []
        if unpack is None:
            raise self._refusal("its video track has no frames")
        yield Step(packets)

    def _decoder(self) -> av.VideoCodecContext:
        """FFmpeg's own decoders for VP8 and VP9 drop the alpha channel."""
        library = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(self.video.codec_context.name)
        own: Any = self.video.codec_context
        if not library or not any(key.lower() == "alpha_mode" for key in self.video.metadata):
            return own
        decoder: Any = av.CodecContext.create(library, "r")
        decoder.color_primaries, decoder.color_trc = own.color_primaries, own.color_trc
        return decoder

    def _decode(self, decoder: av.VideoCodecContext, packet: av.Packet, started: bool) -> list[av.VideoFrame]:
        try:
            frames = decoder.decode(packet)
            damaged = packet.is_corrupt or any(frame.is_corrupt for frame in frames)
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            frames, damaged = [], True
        if damaged and started:
            seconds = float((self._last[0] if self._last else 0) * self.time_base)
            raise self._refusal(f"it is damaged after {seconds:.1f} s")
        if not started and not frames and packet.size:  # as a recorded broadcast begins
            self.notices["what comes before the first key frame cannot be decoded, and is left out"] = None
        for frame in frames:
            self._check_size(frame.width, frame.height)
            self._time(frame)
        return frames

    def _time(self, frame: av.VideoFrame) -> None:
        """Encoders need timestamps that rise. Old containers have none for some frames."""
        frame.time_base, stamp = self.time_base, frame.best_effort_timestamp
        frame.duration = frame.duration or max(1, round(1 / self.rate / self.time_base))
        if stamp is None:
            stamp = sum(self._last or ())
        elif self._last and stamp <= self._last[0]:
            stamp = self._last[0] + (1 if stamp == self._last[0] else self._last[1])
            self.notices["timestamps that repeat or run backwards were moved forward"] = None
        frame.pts, self._last = stamp, (stamp, frame.duration)
