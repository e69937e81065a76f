"""Encoding results. Each part has an encoder of its own, all set up alike, so that their packets can be joined."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
import numpy as np
from av.codec.context import Flags

from .containers import Container
from .encoders import choose_encoding
from .frames import UNSPECIFIED, Packer, Pixels, Sampling, is_assumed
from .losses import frame_losses, sampling_losses
from .priority import keeping_priority
from .pyav import fraction
from .reading import Clip
from .recipe import Recipe
from .y4m import nearest_format
from .yuv import samples_of

ALPHA: Any = "matroska_block_additional"
"""The side data in which VP9 keeps it."""
_X264_BANNER = re.compile(rb"\0?\0\0\x01\x06\x05[^\0]{16,40}x264 - core [^\0]*\0\x80")


class Coded(NamedTuple):
    """A packet of video. Times are in the clip's time base, on its timeline."""

    pts: int
    dts: int
    duration: int
    is_key: bool
    data: bytes
    alpha: bytes = b""


class Coding:
    """How the results of `clip` are encoded, at `size`. Without a container they are Y4M's bare planes."""

    def __init__(self, clip: Clip, container: Container | None, size: tuple[int, int], recipe: Recipe) -> None:
        self.clip, self.container, self.size, first = clip, container, size, clip.first
        if container is None:
            self.encoding, self.format = None, nearest_format(Sampling.of(first.format))[0]
            self.losses = list(sampling_losses(first, self.format, "Y4M"))
        else:
            codec = clip.video.codec_context.codec.canonical_name
            self.encoding, self.losses = choose_encoding(container, codec, first, size, recipe)
            self.format = self.encoding.format
        self.matrix = clip.matrix if clip.names_matrix or not is_assumed(clip.matrix, *size) else UNSPECIFIED
        self._is_steady = clip.is_steady

    def set_up(self, context: Any) -> None:
        clip, encoding, container = self.clip, self.encoding, self.container
        assert encoding and container
        encoding.set_up(context, *self.size)
        context.time_base, context.framerate, context.field_order = clip.time_base, clip.rate, clip.field_order
        context.flags |= Flags.global_header
        context.colorspace, context.color_range = self.matrix, clip.levels
        context.color_primaries, context.color_trc = clip.first.color_primaries, clip.first.color_trc
        if aspect := fraction(clip.video.sample_aspect_ratio):
            context.sample_aspect_ratio = aspect
        if not container.is_matroska and not self._is_steady:
            context.max_b_frames = 0  # the muxer takes a track's length from decoding times, which B-frames delay
        if encoding.encoder.library == "libx265" and not container.is_matroska:
            context.codec_tag = "hvc1"  # Apple's players refuse the default


class PartEncoder:
    def __init__(self, coding: Coding) -> None:
        self._coding, self._clip = coding, coding.clip
        self._pack = Packer(coding.format, self._clip.matrix, self._clip.levels, self._clip.chroma_position)
        self._durations: dict[int | None, int] = {}
        self.notices: dict[str, None] = {}
        self._context: Any = coding.encoding and av.CodecContext.create(coding.encoding.encoder.library, "w")
        if self._context:
            coding.set_up(self._context)
            with keeping_priority():
                self._context.open()

    def encode(self, original: av.VideoFrame, pixels: Pixels) -> Iterator[Coded]:
        """`original` is spoiled."""
        clip, encoding = self._clip, self._coding.encoding
        where = (encoding.encoder.title, encoding.encoder.captions) if encoding else ("Y4M", False)
        untold = clip.has_fields(original) and encoding is not None and not encoding.interlaced
        self.notices |= dict.fromkeys(frame_losses(original, *where, clip.field_order if untold else None))
        shown = original.pts or 0
        pts = max(shown, round(clip.origin / clip.time_base)) if clip.origin else shown
        end = min(shown + original.duration, clip.stop / clip.time_base)
        duration = (
            round(end) - pts if end >= pts + 1 and (pts > shown or self._is_held(original)) else original.duration
        )
        frame = self._pack(pixels, original, 1 + clip.has_fields(original))
        if not self._context:
            dtype = "<u2" if Sampling.of(frame.format).bits > 8 else "u1"
            planes = (np.ascontiguousarray(samples_of(plane, dtype)).data for plane in frame.planes)
            yield Coded(pts, pts, duration, True, b"".join(planes))
            return
        frame.pts, self._durations[pts] = pts, duration  # encoders forget it, and the last frame needs it
        frame.colorspace = self._coding.matrix  # ProRes takes its label from each frame
        yield from map(self._coded, self._context.encode(frame))

    def _is_held(self, frame: av.VideoFrame) -> bool:
        return frame.duration * self._clip.time_base > 0.25

    def finish(self) -> Iterator[Coded]:
        yield from map(self._coded, self._context.encode(None) if self._context else ())

    def _coded(self, packet: av.Packet) -> Coded:
        data, pts = bytes(packet), packet.pts or 0
        if (
            packet.is_keyframe
            and pts * self._clip.time_base > self._clip.first.time + 1
            and (found := _X264_BANNER.match(data))
        ):
            data = data[found.end() :]
        alpha = bytes(packet.get_sidedata(ALPHA)) if packet.has_sidedata(ALPHA) else b""
        dts = pts if packet.dts is None else packet.dts
        return Coded(pts, dts, self._durations.pop(pts, 0), packet.is_keyframe, data, alpha)
