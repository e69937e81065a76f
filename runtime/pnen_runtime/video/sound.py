"""Decoding a sound track whatever it changes to, and encoding it as one steady stream that keeps to its timestamps."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import OutputContainer
from numpy.typing import NDArray

_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
"""Opus takes each number of channels only in its usual layout, and a file may name none."""
_OUT_OF_STEP = 0.04
"""Sound that is further from its timestamps, in seconds, is trimmed or padded. Less is not heard as late or early."""
_LONGEST_SILENCE = 10
"""In seconds. A longer pause stays a gap in the timestamps, which costs nothing to encode."""
_STARTS = {"aac": rb"\xff[\xf0\xf1\xf8\xf9]", "mp3": rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]", "eac3": rb"\x0b\x77"}
_FAMILIES = {"aac": "aac", "mp2": "mp3", "mp3": "mp3", "ac3": "eac3", "eac3": "eac3"}
"""The decoder that reads each codec and its kin."""


class Kind(NamedTuple):
    rate: int
    channels: int
    family: str | None = None


class SoundDecoder:
    """Follows a broadcast from one codec to another, which only the start of each packet shows."""

    def __init__(self, stream: Any) -> None:
        self._decoder, self._family = stream.codec_context, _FAMILIES.get(stream.codec_context.codec.canonical_name)
        self._may_change = stream.container.format.name == "mpegts" and self._family is not None

    def decode(self, packet: av.Packet | None) -> list[av.AudioFrame]:
        if self._may_change and packet is not None:
            head = bytes(memoryview(packet)[:2])
            family = next((name for name, start in _STARTS.items() if re.match(start, head)), None)
            if family and family != self._family:
                self._decoder, self._family = av.CodecContext.create(family, "r"), family
        return self._decoder.decode(packet)

    def kinds_in(self, packet: av.Packet) -> set[Kind]:
        with suppress(av.FFmpegError):
            return {Kind(frame.rate, frame.layout.nb_channels, self._family) for frame in self.decode(packet)}
        return set()


class SoundEncoder:
    """Adds a track in `codec` to `output`, with the highest rate and the most channels among `sounds`."""

    def __init__(self, output: OutputContainer, codec: str, own: Any, sounds: set[Kind]) -> None:
        sounds = sounds or {Kind(own.rate, own.channels)}
        rate, self._channels = max(kind.rate for kind in sounds), max(kind.channels for kind in sounds)
        encoder = av.Codec(codec, "w")
        self._rate = rate if rate in (encoder.audio_rates or [rate]) else 48000
        self._layout = _LAYOUTS.get(self._channels, own.layout.name)
        self.stream: Any = output.add_stream(codec, self._rate)
        context: Any = self.stream.codec_context
        context.layout, context.bit_rate = self._layout, 96_000 * self._channels
        if own.format and own.format.name in (format.name for format in encoder.audio_formats or ()):
            context.format = own.format
        self._resampler, self._resampled = av.AudioResampler(), ("", "", 0)
        self._written: int | None = None
        """The time of the next sample, in samples."""
        self._last_stamp: int | None = None
        self._trimming = False

    def encode(self, frame: av.AudioFrame) -> Iterator[av.Packet]:
        if (kind := (frame.format.name, frame.layout.name, frame.rate)) != self._resampled:
            yield from self._drain()
            self._resampler, self._resampled = av.AudioResampler("dbl", self._layout, self._rate), kind
        stamped = frame.pts not in (None, self._last_stamp) and frame.time_base  # one that repeats says nothing
        due, self._last_stamp = round((frame.time or 0) * self._rate) if stamped else None, frame.pts
        if self._written is None or (due is not None and due - self._written > _LONGEST_SILENCE * self._rate):
            self._written = due or 0
        late = 0 if due is None else self._written - due
        if abs(late) <= _OUT_OF_STEP * self._rate and not self._trimming:
            late = 0
        if late < 0:
            yield from self._write(np.zeros((-late, self._channels)))
        frame.pts = None
        samples = self._resample(frame)
        self._trimming = late > len(samples)
        yield from self._write(samples[max(0, late) :])

    def finish(self) -> Iterator[av.Packet]:
        yield from self._drain()
        yield from self.stream.encode(None)

    def _drain(self) -> Iterator[av.Packet]:
        if self._written is not None:
            yield from self._write(self._resample(None))

    def _resample(self, frame: av.AudioFrame | None) -> NDArray[np.float64]:
        arrays = [each.to_ndarray().ravel() for each in self._resampler.resample(frame) if each is not None]
        return np.concatenate([np.empty(0), *arrays], dtype=np.float64).reshape(-1, self._channels)

    def _write(self, samples: NDArray[np.float64]) -> Iterator[av.Packet]:
        if len(samples):
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "dbl", self._layout)
            frame.rate, frame.time_base, frame.pts = self._rate, Fraction(1, self._rate), self._written
            self._written = (self._written or 0) + len(samples)
            yield from self.stream.encode(frame)
