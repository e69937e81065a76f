"""Reading a clip in order, and refusing one that is damaged."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition
from numpy.typing import NDArray

from ..images.limits import TooManyPixels
from . import opening
from .changes import Changes
from .frame_times import FrameTimes
from .frames import Unpacker, has_own_colours
from .memory import check_memory
from .opening import Source, explained, refusal
from .pipes import Pipe
from .pyav import fraction
from .survey import CUT_FRAMES, Survey, survey
from .timeline import Timeline

_MOST_PACKETS = 256
"""A step holds no more, where the sound goes on without pictures."""


@dataclass(frozen=True)
class Step:
    """The packets of the other tracks that come before a frame, then that frame, if any, and its pixels."""

    packets: list[av.Packet]
    picture: tuple[av.VideoFrame, NDArray[Any]] | None = None


@contextmanager
def open_clip(source: Source, max_pixels: int) -> Iterator["Clip"]:
    with ExitStack() as stack:
        with explained(source):
            if isinstance(source, Path) and not source.is_file():
                source = Pipe(str(source), stack.enter_context(source.open("rb")))
            clip = Clip(source, stack.enter_context(opening.open_input(source, max_pixels)), max_pixels)
        yield clip


class Clip:
    """An open file, and the video track in it that is processed."""

    def __init__(self, source: Source, container: InputContainer, max_pixels: int) -> None:
        self.source, self.container, self._max_pixels = source, container, max_pixels
        self.notices: dict[str, None] = {}
        if not (moving := opening.moving_tracks(container)):
            raise refusal(source, "it has no video track")
        self.video = max(moving, key=lambda stream: bool(stream.disposition & Disposition.default))
        if self.video.codec_context is None or (time_base := fraction(self.video.time_base)) is None:
            raise refusal(source, "PyAV has no decoder for its video")
        self._check_size(self.video.codec_context)
        if isinstance(source, Path) and not opening.is_whole(source, container):
            raise refusal(source, "it is damaged or cut short")
        self.time_base = time_base
        self.rate = opening.frame_rate(self.video)
        self.description = opening.descriptions(container).get(self.video.index, "")
        self.field_order: int = self.video.codec_context.field_order
        self.height, self.names_matrix = 0, False
        """Known from the first step on. The height is that of the pixels."""
        self._is_y4m = container.format.name == "yuv4mpegpipe"
        self._open_ended = isinstance(source, Path) and opening.ends_between_packs(source, container)
        self.survey = Survey() if self._is_y4m else self._surveyed()
        # Only these keep a late start on purpose. Another's clock starts anywhere, and would open the clip with a wait.
        from_zero = not container.format.name.startswith(("mov", "matroska"))
        self.timeline = Timeline(self.survey, self.video.index, float(1 / self.rate), from_zero)
        if joins := self.timeline.joins:
            self.notices[f"its clock jumps at {joins[0]:.1f} s; its {len(joins) + 1} parts now follow each other"] = (
                None
            )
        self._times, self._started = FrameTimes(self.time_base, self.rate), False

    def _surveyed(self) -> Survey:
        with opening.open_input(self.source, self._max_pixels) as twin:
            found = survey(twin, self.video.index, float(1 / self.rate))
        if len(found.codecs) > 1:  # FFmpeg's parsers lose frames there, and at times the key frame of what follows
            raise refusal(self.source, f"its video changes from {' to '.join(found.codecs)}; give each part on its own")
        if found.incomplete is not None:
            at_the_end = found.tracks[self.video.index].packets - found.incomplete <= CUT_FRAMES
            if not (at_the_end and self._open_ended):
                raise refusal(self.source, f"it is damaged after {float(found.incomplete / self.rate):.1f} s")
        self.notices |= {f"{track} is left out: it appears only later in the file": None for track in found.late}
        size = self.container.size or 0
        if found.broadcast and size - found.bytes_read > size // 10 + 8192:
            self.notices[f"FFmpeg finds nothing in the last {1 - found.bytes_read / size:.0%} of the file"] = None
        return found

    def _check_size(self, sized: av.VideoFrame | av.VideoCodecContext) -> None:
        if sized.width * sized.height > self._max_pixels:
            past = f"{sized.width}×{sized.height} is past the limit of {self._max_pixels:,} pixels"
            raise TooManyPixels(f"cannot read {self.source}: a frame of {past}")

    @property
    def expected_frames(self) -> int | None:
        counted = self.survey.tracks[self.video.index].packets
        return counted or round((self.container.duration or 0) / av.time_base * self.rate) or None

    @property
    def is_steady(self) -> bool:
        """Whether the frame rate is known to be constant."""
        entries = self.video.index_entries
        gaps = {later.timestamp - entry.timestamp for entry, later in pairwise(entries)}
        return self._is_y4m or (1 < len(entries) == self.video.frames and max(gaps) - min(gaps) <= max(gaps) // 10)

    def steps(self) -> Iterator[Step]:
        decoder, unpack, changes = self._decoder(), None, Changes()
        packets: list[av.Packet] = []
        with explained(self.source):
            for packet in self._packets():
                if packet is None or packet.stream is self.video:
                    for frame in self._times.add(packet, self._decode(decoder, packet)):
                        self.notices |= dict.fromkeys(changes.at(frame, fraction(decoder.sample_aspect_ratio)))
                        if unpack is None:
                            unpack = Unpacker(frame, opening.crop_of(self.description))
                            self.height, self.names_matrix = unpack.height, has_own_colours(frame)
                        yield Step(packets, (frame, unpack(frame)))
                        packets = []
                else:
                    packets.append(packet)
                if len(packets) >= _MOST_PACKETS:
                    yield Step(packets)
                    packets = []
        if unpack is None:
            raise refusal(self.source, "its video track has no frames")
        if self._times.moved:
            self.notices["timestamps that repeat or run backwards were moved forward"] = None
        yield Step(packets)

    def _packets(self) -> Iterator[av.Packet | None]:
        """Each at its time on the timeline, and then None."""
        end = None
        for number, packet in enumerate(opening.packets_of(self.container)):
            self.timeline.place(number, packet)
            end = (packet.pos or 0) + packet.size
            yield packet
        size = self.source.bytes_read if isinstance(self.source, Pipe) else self.container.size
        if self._is_y4m and end not in (None, size):  # FFmpeg drops half a frame with no error
            raise refusal(self.source, "it is cut short within a frame")
        yield None

    def _decoder(self) -> av.VideoCodecContext:
        """FFmpeg's own decoders for VP8 and VP9 drop the alpha channel."""
        library = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(self.video.codec_context.name)
        own: Any = self.video.codec_context
        own.options = opening.decoder_limit(self._max_pixels)
        if not library or not any(key.lower() == "alpha_mode" for key in self.video.metadata):
            return own
        decoder: Any = av.CodecContext.create(library, "r")
        decoder.color_primaries, decoder.color_trc = own.color_primaries, own.color_trc
        return decoder

    def _decode(self, decoder: av.VideoCodecContext, packet: av.Packet | None) -> list[av.VideoFrame]:
        """The frames that are whole."""
        self._started = self._started or packet is None or packet.is_keyframe
        try:
            frames = decoder.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            frames = []
            self._tolerate_damage(decoder, packet.pts if packet else None)
        if not self._started and not frames:  # as a recorded broadcast begins
            self.notices["what comes before the first key frame cannot be decoded, and is left out"] = None
        for frame in frames:
            self._check_size(frame)
            if frame.is_corrupt:
                self._tolerate_damage(decoder, frame.pts)
        return [frame for frame in frames if not frame.is_corrupt]

    def _tolerate_damage(self, decoder: av.VideoCodecContext, stamp: int | None) -> None:
        """Or refuse the clip, unless the damage is what cutting a recording leaves."""
        self._check_size(decoder)
        check_memory(decoder.width * decoder.height)
        if not self._started:
            return
        time = float((self._times.end if stamp is None else stamp) * self.time_base)
        if not self.timeline.is_seam(time, self._open_ended):
            raise refusal(self.source, f"it is damaged after {float(self._times.end * self.time_base):.1f} s")
        self.notices["where the recording was cut, frames cannot be decoded, and are left out"] = None
