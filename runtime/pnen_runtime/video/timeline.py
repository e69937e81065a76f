"""One continuous timeline for a clip whose clock restarts or jumps.

The video says where its parts meet. Each part is moved to follow the one before, and all that the file stores beside
its pictures is moved with it, so the tracks stay in step.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import av
import numpy as np
from numpy.typing import NDArray

from .survey import CUT_FRAMES, JITTER, LEAP, MOST_REORDERED, PacketSurvey, Run

_LONGEST_OVERLAP = 1.0
"""Sound that would cover more of itself than this, in seconds, has a clock of its own."""
_LONGEST_PAUSE = 300
"""In seconds, where a recording goes on without a key frame."""


@dataclass
class _Part:
    runs: list[Run] = field(default_factory=list)
    sound: dict[int, list[Run]] = field(default_factory=lambda: defaultdict(list))
    offset: float = 0


class Timeline:
    def __init__(self, found: PacketSurvey, video: int, frame_seconds: float, from_zero: bool) -> None:
        self._found, self._video, self._frame_seconds = found, video, frame_seconds
        self._runs = {index: track.runs for index, track in found.tracks.items() if track.runs}
        self._strays = {number for runs in self._runs.values() for number in _strays(runs)}
        self._offsets: dict[int, float] = {}
        """The seconds by which each run moves, by its number."""
        self._ends: dict[int, float] = {}
        """How far each track has been laid."""
        self._parts = self._divided()
        for part in self._parts:
            self._lay(part)
        starts = [runs[0].start + self._offsets[runs[0].number] for runs in self._runs.values()]
        self._origin = min(starts, default=0) if from_zero else 0
        self.extent = max(0, min(starts, default=0) - self._origin), self._ends.get(video, 0) - self._origin
        """From the start of the first track to the end of the video."""
        self.keys = [(time + self._offset(video, number), number) for time, number in found.tracks[video].keys]
        """The time and the packet's number of each key frame where decoding can begin."""

    def frame_times(self) -> NDArray[np.float64]:
        track = self._found.tracks[self._video]
        return np.unique(np.add(track.shown, [self._offset(self._video, number) for number in track.numbers]))

    def _offset(self, index: int, number: int, position: int = 0) -> float:
        """The seconds by which a packet of this track moves."""
        if not (runs := self._runs.get(index)):
            return self._part_at(position, self._parts).offset - self._origin
        run = runs[max(0, bisect_right(runs, number, key=lambda run: run.number) - 1)]
        return self._offsets[run.number] - self._origin

    @property
    def joins(self) -> list[float]:
        """When each part but the first begins."""
        return [part.runs[0].start + part.offset - self._origin for part in self._parts[1:]]

    def is_unbroken(self, index: int) -> bool:
        """Whether a track's packets play as they are."""
        runs = self._runs.get(index, [])
        if self._found.broadcast and len(runs) > 1:  # many players would close its gaps, and so run ahead
            return False
        moved_apart = len({self._offsets[run.number] for run in runs}) > 1
        return not moved_apart and not any(later.after_cut or later.first < run.last for run, later in pairwise(runs))

    def is_seam(self, time: float, open_ended: bool) -> bool:
        """Whether a frame lies where a recording may have been cut: from just before a join to just after its key."""
        margin = (CUT_FRAMES + 0.5) * self._frame_seconds
        for join, part in zip(self.joins, self._parts[1:], strict=True):
            key = min(run.first_key for run in part.runs) + part.offset - self._origin
            if join - margin < time < key + margin:
                return True
        return open_ended and time > self._ends.get(self._video, math.inf) - self._origin - 2 * margin

    def place(self, number: int, packet: av.Packet) -> None:
        """Move the file's packet of this number to its time."""
        if (offset := self._offset(packet.stream.index, number, packet.pos or 0)) and packet.time_base:
            ticks = round(offset / float(packet.time_base))
            packet.pts, packet.dts = (None if time is None else time + ticks for time in (packet.pts, packet.dts))

    def _divided(self) -> list[_Part]:
        parts, before = [_Part()], None
        for run in self._runs.get(self._video, []):
            if run.number not in self._strays:
                if before and not run.after_cut and self._is_join(before, run):
                    parts.append(_Part())
                before = run
            parts[-1].runs.append(run)
        for index in self._runs.keys() - {self._video}:
            for run in self._runs[index]:
                self._part_at(run.position, parts).sound[index].append(run)
        return parts

    @staticmethod
    def _part_at(position: int, parts: list[_Part]) -> _Part:
        return parts[bisect_right(parts, position, 1, key=lambda part: part.runs[0].position) - 1]

    def _is_join(self, before: Run, run: Run) -> bool:
        if run.first < before.last - run.slack:
            return True
        if not self._found.broadcast or (gap := run.start - before.end) <= LEAP:
            return False
        if gap < _LONGEST_PAUSE and (not run.at_key or 1 in (before.packets, run.packets)):  # or a slide shows
            return False
        middle = (before.end + run.start) / 2  # where the sound goes on, a picture is only held for long
        for index in self._runs.keys() - {self._video}:
            begun = bisect_right(runs := self._runs[index], run.number, key=lambda sound: sound.number)
            if any(sound.start < middle < sound.end for sound in runs[max(0, begun - 2) : begun]):
                return False
        return True

    def _lay(self, part: _Part) -> None:
        if self._video in self._ends:
            part.offset = -self._gap(self._video, part.runs[0], 0)
            firsts = [(index, runs[0]) for index, runs in part.sound.items() if runs[0].near_pictures]
            overrun = max((-self._gap(index, run, part.offset) for index, run in firsts), default=0)
            # Encoders pad the ends of sound, and that is trimmed. For more, the last picture is held by whole frames.
            if overrun > JITTER:
                part.offset += math.ceil(overrun / self._frame_seconds) * self._frame_seconds
        self._lay_pictures(part)
        for index, runs in part.sound.items():
            for run in runs:
                gap = self._gap(index, run, part.offset)
                leaps = gap > LEAP and self._found.broadcast and not run.near_pictures
                astray = run.number in self._strays or gap < -_LONGEST_OVERLAP or leaps
                self._put(index, run, part.offset - gap if astray else part.offset)

    def _lay_pictures(self, part: _Part) -> None:
        offset = part.offset
        for run in part.runs:
            if run.after_cut:  # FFmpeg starts it late, by as many frames as its first is decoded early
                gap = self._gap(self._video, run, part.offset)
                offset = part.offset - gap if abs(gap) <= MOST_REORDERED * self._frame_seconds else part.offset
            stray = run.number in self._strays
            self._put(self._video, run, offset - self._gap(self._video, run, offset) if stray else offset)

    def _gap(self, index: int, run: Run, offset: float) -> float:
        """From the end of its track so far to the start of `run`, if that moved by `offset`."""
        return run.start + offset - self._ends[index] if index in self._ends else 0

    def _put(self, index: int, run: Run, offset: float) -> None:
        self._offsets[run.number] = offset
        self._ends[index] = max(self._ends.get(index, -math.inf), run.end + offset)


def _strays(runs: list[Run]) -> list[int]:
    """The numbers of the single packets whose timestamp is wrong: the track goes on around them."""
    return [
        run.number
        for before, run, after in zip(runs, runs[1:], runs[2:], strict=False)
        if run.packets == 1
        and not run.after_cut
        and not before.last <= run.first <= after.first
        and 0 < after.first - before.last <= LEAP
    ]
