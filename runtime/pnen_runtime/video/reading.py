"""An open clip: what it is, when its frames show, and its frames and other packets on one timeline."""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.stream import Disposition

from . import opening
from .changes import Changes
from .decoding import FrameDecoder
from .frame_times import FrameTimes
from .frames import Pixels, Unpacker, colour_coding, has_own_colours, name_matrix
from .losses import FIRST_FIELDS
from .opening import Source, explained, refusal
from .pipes import Pipe
from .pyav import fraction
from .stretch import Span, stretch_of
from .survey import CUT_FRAMES, PacketSurvey, survey
from .timeline import Timeline


@contextmanager
def open_clip(source: Source, max_pixels: int, start: float = 0, duration: float = math.inf) -> Iterator["Clip"]:
    with ExitStack() as stack:
        with explained(source):
            if isinstance(source, Path) and not source.is_file():
                source = Pipe(str(source), stack.enter_context(source.open("rb")))
            clip = Clip(source, stack, max_pixels, start, duration)
        yield clip


class Clip:
    """The video track that is processed, from `start` seconds on and for `duration`. `stack` closes its files."""

    def __init__(self, source: Source, stack: ExitStack, max_pixels: int, start: float, duration: float) -> None:
        self.source, self._max_pixels = source, max_pixels
        self.container = container = stack.enter_context(opening.open_input(source, max_pixels))
        self._reopened = stack.enter_context(ExitStack())
        self.notices: dict[str, None] = {}
        if not (moving := opening.moving_tracks(container)):
            raise refusal(source, "it has no video track")
        self.video = max(moving, key=lambda stream: bool(stream.disposition & Disposition.default))
        if (context := self.video.codec_context) is None or (time_base := fraction(self.video.time_base)) is None:
            raise refusal(source, "PyAV has no decoder for its video")
        opening.check_size(source, context.width, context.height, max_pixels)
        if isinstance(source, Path) and not opening.is_whole(source, container):
            raise refusal(source, "it is damaged or cut short")
        self.time_base, self.field_order = time_base, int(context.field_order)
        self.descriptions = opening.descriptions(container)
        self.description = self.descriptions.get(self.video.index, "")
        self.chroma_position = opening.chroma_position_of(self.description)
        self._lay_out_frames()
        self._decoder, self._changes = self._new_decoder(container), Changes()
        self._enter_stretch(start, duration)

    def _lay_out_frames(self) -> None:
        self.rate = (declared := opening.frame_rate(self.video)) or Fraction(25)
        self.survey = self._surveyed() if isinstance(self.source, Path) else PacketSurvey()
        # Only these keep a late start on purpose. Another's clock starts anywhere, and would open the clip with a wait.
        from_zero = not self.container.format.name.startswith(("mov", "matroska"))
        self.timeline = Timeline(self.survey, self.video.index, float(1 / self.rate), from_zero)
        if joins := self.timeline.joins:
            self._notice(f"its clock jumps at {joins[0]:.1f} s; its {len(joins) + 1} parts now follow each other")
        self.times = self.timeline.frame_times()
        """In seconds. They are only near for frames without a timestamp, and a pipe has none."""
        if not declared and len(self.times) > 1:
            self.rate = Fraction(1 / np.median(np.diff(self.times))).limit_denominator(1001) or self.rate

    def _surveyed(self) -> PacketSurvey:
        with opening.open_input(self.source, self._max_pixels) as twin:
            found = survey(twin, self.video.index, float(1 / self.rate))
        if len(found.codecs) > 1:  # FFmpeg's parsers lose frames there, and at times the key frame of what follows
            raise refusal(self.source, f"its video changes from {' to '.join(found.codecs)}; give each part on its own")
        if found.incomplete is not None:
            at_the_end = found.tracks[self.video.index].packets - found.incomplete <= CUT_FRAMES
            if not (at_the_end and opening.ends_between_packs(Path(str(self.source)), self.container)):
                raise refusal(self.source, f"it is damaged after {float(found.incomplete / self.rate):.1f} s")
        self.notices |= {f"{track} is left out: it appears only later in the file": None for track in found.late}
        size = self.container.size or 0
        if found.broadcast and size - found.bytes_read > size // 10 + 8192:
            self._notice(f"FFmpeg finds nothing in the last {1 - found.bytes_read / size:.0%} of the file")
        return found

    def _enter_stretch(self, start: float, duration: float) -> None:
        """Its first frame sets the size and the labels of all."""
        zero, end = self.timeline.extent
        self.stop = zero + start + duration
        self.stretch = stretch_of(self.times, end, zero + start if start else None, self.stop)
        if (first := self._decoder.peek(self.stretch.begin)) is None or first.time >= self.stretch.end:
            raise refusal(self.source, self._why_empty(start, duration, first))
        self.first, self.names_matrix = first, has_own_colours(first)
        self.origin = max(first.time, zero + start) if start else 0.0
        """The time that becomes zero in the output."""
        name_matrix(first)
        self.matrix, self.levels = colour_coding(first)
        self._unpack = Unpacker(first, opening.crop_of(self.description), self.chroma_position)
        list(self._changes.at(first, fraction(self._decoder.context.sample_aspect_ratio)))

    def _why_empty(self, start: float, duration: float, following: av.VideoFrame | None) -> str:
        if following is not None:
            return f"it has no frame in the {duration:g} s from {start:g} s on"
        last = self._decoder.passed - self.timeline.extent[0]
        return (
            f"its last frame is at {last:.2f} s, before --start {start:g} s"
            if last >= 0
            else "its video track has no frames"
        )

    def _notice(self, words: str) -> None:
        self.notices[words] = None

    def _new_decoder(self, container: Any) -> FrameDecoder:
        video, times = container.streams[self.video.index], partial(FrameTimes, self.time_base, self.rate)
        return FrameDecoder(self.source, container, video, self.timeline, times, self._max_pixels, self._notice)

    @property
    def is_cut(self) -> bool:
        return self.stretch != Span()

    @property
    def is_steady(self) -> bool:
        """Whether the frame rate is known to be constant."""
        entries = self.video.index_entries
        gaps = {later.timestamp - entry.timestamp for entry, later in pairwise(entries)}
        is_y4m = self.container.format.name == opening.Y4M
        return is_y4m or (1 < len(entries) == self.video.frames and max(gaps) - min(gaps) <= max(gaps) // 10)

    def has_fields(self, frame: av.VideoFrame) -> bool:
        """Whether its even and odd rows show two moments. Some codecs leave it to the container to say so."""
        codec_is_mute = self.video.codec_context.name not in ("h264", "mpeg2video")
        return frame.interlaced_frame or (codec_is_mute and self.field_order in FIRST_FIELDS)

    def frames(self, span: Span, as_planes: bool) -> Iterator[tuple[av.VideoFrame, Pixels]]:
        """Each with its pixels. Spans are cheapest in order, since to go back the file is opened again."""
        with explained(self.source):
            if -math.inf < self._decoder.passed >= span.begin:
                self._reopened.close()
                twin = self._reopened.enter_context(opening.open_input(self.source, self._max_pixels))
                self._decoder = self._new_decoder(twin)
            while (frame := self._decoder.peek(span.begin)) is not None and frame.time < span.end:
                self._decoder.take()
                aspect = fraction(self._decoder.context.sample_aspect_ratio)
                self.notices |= dict.fromkeys(self._changes.at(frame, aspect))
                name_matrix(frame)
                yield frame, self._unpack(frame, 1 + self.has_fields(frame), as_planes)

    def other_packets(self) -> Generator[av.Packet, None, None]:
        """Those of every track but the video, each at its time on the timeline."""
        if len(self.container.streams) > 1:
            with explained(self.source), opening.open_input(self.source, self._max_pixels) as twin:
                for number, packet in enumerate(opening.packets_of(twin)):
                    if packet.stream.index != self.video.index:
                        self.timeline.place(number, packet)
                        yield packet
