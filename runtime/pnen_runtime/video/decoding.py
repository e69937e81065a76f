"""Decoding a clip's frames in order, skipping what is not asked for, and refusing damage."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import Any

import av
from av.container import InputContainer

from . import opening
from .frame_times import FrameTimes
from .memory import check_memory
from .opening import Source, refusal
from .pipes import Pipe
from .timeline import Timeline


class FrameDecoder:
    """Goes once through `container`, and only forwards. `notice` is told what is left out or moved."""

    def __init__(
        self,
        source: Source,
        container: InputContainer,
        video: av.VideoStream,
        timeline: Timeline,
        new_times: Callable[[], FrameTimes],
        max_pixels: int,
        notice: Callable[[str], None],
    ) -> None:
        self._source, self.container, self._video, self._timeline = source, container, video, timeline
        self._new_times, self._max_pixels, self._notice = new_times, max_pixels, notice
        self._open_ended = not isinstance(source, Pipe) and opening.ends_between_packs(source, container)
        self.context, self._times = self._context(), new_times()
        self._number, self._entry, self._trusted = -1, 0, 0
        """Of the last packet that was read, the first that is to be decoded, and the first that must give a frame."""
        self._started = False
        self._frames = self._decoded()
        self._next: av.VideoFrame | None = None
        self.passed = -math.inf
        """The time of the last frame that was given or skipped."""

    def peek(self, begin: float) -> av.VideoFrame | None:
        """The next frame from the time `begin` on. Decoding starts two key frames before it."""
        keys = self._timeline.keys
        latest = bisect_right(keys, begin, key=lambda key: key[0]) - 1
        if latest > 0 and keys[latest - 1][1] > self._number + 1:  # frames after a key may need those before it
            self._entry, self._trusted = keys[latest - 1][1], keys[latest][1]
        while self._next is None or self._next.time < begin:
            self.take()
            if (frame := next(self._frames, None)) is None:
                break
            self._next = frame
        return self._next

    def take(self) -> None:
        if self._next is not None:
            self.passed, self._next = self._next.time, None

    def _decoded(self) -> Iterator[av.VideoFrame]:
        end = None
        for self._number, packet in enumerate(opening.packets_of(self.container)):  # noqa: B020
            end = (packet.pos or 0) + packet.size
            if packet.stream is not self._video or self._number < self._entry:
                continue
            if self._number == self._entry > 0:
                self.context.flush_buffers()
                self._times = self._new_times()
            self._timeline.place(self._number, packet)
            yield from self._timed(packet)
        size = self._source.bytes_read if isinstance(self._source, Pipe) else self.container.size
        if self.container.format.name == opening.Y4M and end not in (None, size):  # FFmpeg drops half a frame
            raise refusal(self._source, "it is cut short within a frame")
        yield from self._timed(None)

    def _timed(self, packet: av.Packet | None) -> Iterator[av.VideoFrame]:
        for frame in self._times.add(packet, self._decode(packet)):
            if self._times.moved:
                self._notice("timestamps that repeat or run backwards were moved forward")
            yield frame

    def _context(self) -> av.VideoCodecContext:
        """FFmpeg's own decoders for VP8 and VP9 drop the alpha channel."""
        library = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(self._video.codec_context.name)
        own: Any = self._video.codec_context
        own.options = opening.decoder_limit(self._max_pixels)
        if not library or not any(key.lower() == "alpha_mode" for key in self._video.metadata):
            return own
        decoder: Any = av.CodecContext.create(library, "r")
        decoder.color_primaries, decoder.color_trc = own.color_primaries, own.color_trc
        return decoder

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        """The frames that are whole."""
        self._started = self._started or packet is None or packet.is_keyframe
        try:
            frames = self.context.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            frames = []
            self._tolerate_damage(packet.pts if packet else None)
        if not self._started and not frames:  # as a recorded broadcast begins
            self._notice("what comes before the first key frame cannot be decoded, and is left out")
        for frame in frames:
            opening.check_size(self._source, frame.width, frame.height, self._max_pixels)
            if frame.is_corrupt:
                self._tolerate_damage(frame.pts)
        return [frame for frame in frames if not frame.is_corrupt]

    def _tolerate_damage(self, stamp: int | None) -> None:
        """Or refuse the clip, unless the damage is what cutting a recording, or skipping into it, leaves."""
        opening.check_size(self._source, self.context.width, self.context.height, self._max_pixels)
        check_memory(self.context.width * self.context.height)
        if not self._started or self._number < self._trusted:
            return
        tick = float(self._times.time_base)
        if not self._timeline.is_seam((self._times.end if stamp is None else stamp) * tick, self._open_ended):
            raise refusal(self._source, f"it is damaged after {self._times.end * tick:.1f} s")
        self._notice("where the recording was cut, frames cannot be decoded, and are left out")
