"""Giving decoded frames timestamps that rise, as encoders need."""

from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction

import av

from .survey import MOST_REORDERED


def risen(stamp: int, last: int | None, duration: int) -> int:
    """A timestamp that is not past the last gets half a step, so that those after it catch up."""
    return stamp if last is None or stamp > last else last + max(1, duration // 2)


class FrameTimes:
    """Frames leave a decoder in the order of showing, but some files stamp them in the order of decoding.

    So a frame waits while an earlier timestamp is still in the decoder, and the frames take theirs in sorted order.
    """

    def __init__(self, time_base: Fraction, rate: Fraction) -> None:
        self.time_base, self._usual_duration = time_base, max(1, round(1 / rate / time_base))
        self._in_decoder: list[int] = []
        self._waiting: deque[av.VideoFrame] = deque()
        self._stamps: list[int] = []
        self._last: int | None = None
        self.end = 0
        """Of the last frame that was given."""
        self.moved = False

    def add(self, packet: av.Packet | None, frames: Iterable[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """The frames that are ready, now that `packet` has been decoded to `frames`. None is the end."""
        if packet is not None and packet.pts is not None and not packet.is_discard:
            self._in_decoder = [*self._in_decoder[-4 * MOST_REORDERED :], packet.pts]  # not each gives a frame
        for frame in frames:
            if frame.pts in self._in_decoder:
                self._in_decoder.remove(frame.pts)
            if frame.pts is not None:
                self._stamps.append(frame.pts)
            self._waiting.append(frame)
        while self._waiting and (packet is None or len(self._waiting) > MOST_REORDERED or not self._in_doubt()):
            yield self._timed(self._waiting.popleft())

    def _in_doubt(self) -> bool:
        return bool(self._stamps and self._in_decoder) and min(self._in_decoder) < min(self._stamps)

    def _timed(self, frame: av.VideoFrame) -> av.VideoFrame:
        frame.time_base, frame.duration = self.time_base, frame.duration or self._usual_duration
        if frame.pts is None:  # old containers stamp only some frames, and a bare stream none
            stamp = self.end
        else:
            self._stamps.remove(stamp := min(self._stamps))
            self._in_decoder = [later for later in self._in_decoder if later >= stamp]
        frame.pts = self._last = risen(stamp, self._last, frame.duration)
        self.end, self.moved = frame.pts + frame.duration, self.moved or frame.pts != stamp
        return frame
