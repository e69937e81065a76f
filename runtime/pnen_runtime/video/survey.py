"""A first pass over a clip's packets, without decoding a picture: where its timestamps break, and what its sound is."""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import av
from av.container import InputContainer

from .opening import codec_of, descriptions, packets_of
from .sound import Kind, SoundDecoder

JITTER = 0.1
"""Timestamps that are off by no more than this, in seconds, still follow each other."""
LEAP = 10.0
"""In a broadcast, a longer gap is a jump of the clock and no pause. FFmpeg's command draws the line here too."""
MOST_REORDERED = 16
"""The most frames by which the order of decoding differs from that of showing."""
CUT_FRAMES = 3
"""The last frames before a join may be incomplete. FFmpeg says so of a whole one too, where a counter restarts."""

_BROADCASTS = ("mpeg", "mpegts", "flv", "live_flv", "ogg", "wtv", "dhav")
_SKEW = 0.5
"""How far ahead of its pictures a file may store the sound, in seconds."""


@dataclass(slots=True)
class Run:
    """Packets of one track whose timestamps follow each other. Times are in seconds, on the file's own clock."""

    number: int
    """Of its first packet, among all of the file."""
    position: int
    """A byte of the file in its early part."""
    slack: float
    """How far its first packet may step back, and still be on the same clock as the one before."""
    first: float
    last: float
    """Decoding times."""
    after_cut: bool
    """An edit list hides what came before it."""
    at_key: bool
    """It begins with a key frame, as a recording does."""
    start: float = math.inf
    end: float = -math.inf
    """From when to when it shows."""
    first_key: float = math.inf
    packets: int = 0
    all_stamped: bool = True
    near_pictures: bool = False
    """Its clock is that of the video beside it in the file."""


@dataclass
class Track:
    runs: list[Run] = field(default_factory=list)
    packets: int = 0
    sounds: set[Kind] = field(default_factory=set)
    """Each kind that it has, if that can change in this container."""
    numbers: "array[int]" = field(default_factory=lambda: array("q"))
    shown: "array[float]" = field(default_factory=lambda: array("d"))
    """For video: the number of each packet, and when it shows."""
    keys: list[tuple[float, int]] = field(default_factory=list)
    """The time and the number of each key frame that has a timestamp."""


@dataclass
class PacketSurvey:
    broadcast: bool = False
    """Such files are joined by putting one after the other, so their clock and their sound can change anywhere."""
    tracks: dict[int, Track] = field(default_factory=lambda: defaultdict(Track))
    """The video and the sound, by index."""
    incomplete: int | None = None
    """How many packets of video come before the first that lacks data."""
    codecs: dict[str, None] = field(default_factory=dict)
    """Those of the video, in order."""
    late: list[str] = field(default_factory=list)
    """The tracks that PyAV does not give, since FFmpeg met them only after the file was opened."""
    bytes_read: int = 0


def survey(container: InputContainer, video: int, frame_seconds: float) -> PacketSurvey:
    """Reads `container` to its end. `video` is the index of the track that is processed."""
    found = PacketSurvey(container.format.name in _BROADCASTS)
    pictures = found.tracks[video]
    followers = {
        stream.index: _Follower(
            found.tracks[stream.index], stream, frame_seconds if stream.index == video else 0, pictures
        )
        for stream in (container.streams[video], *container.streams.audio)
    }
    decoders = {each.index: SoundDecoder(each) for each in container.streams.audio if each.codec_context}
    started = False
    for number, packet in enumerate(packets_of(container)):
        index, found.bytes_read = packet.stream.index, max(found.bytes_read, (packet.pos or 0) + packet.size)
        if index in followers:
            followers[index].add(number, packet)
        if index in decoders and found.broadcast:
            found.tracks[index].sounds |= decoders[index].kinds_in(packet)
        if index == video:
            new_run = bool(pictures.runs) and pictures.runs[-1].number == number
            if (new_run or packet.is_corrupt) and container.format.name == "mpegts":
                found.codecs[codec_of(descriptions(container)[index])[1]] = None
            if packet.is_keyframe or (new_run and _restarts(pictures)):
                found.incomplete, started = None, packet.is_keyframe
            if found.incomplete is None and packet.is_corrupt and started:
                found.incomplete = pictures.packets - 1
            if found.incomplete is not None and pictures.packets > found.incomplete + CUT_FRAMES + 1:
                break
    for index, description in descriptions(container).items():
        kind, codec = codec_of(description)
        if index == video:
            found.codecs[codec] = None
        elif kind and index >= len(container.streams):
            found.late.append(f"{kind} track {index} ({codec})")
    return found


def _restarts(track: Track) -> bool:
    return len(track.runs) > 1 and not -track.runs[-1].slack <= track.runs[-1].first - track.runs[-2].last <= LEAP


class _Follower:
    """Divides one track into runs. `frame_seconds` is 0 for sound."""

    def __init__(self, track: Track, stream: Any, frame_seconds: float, pictures: Track) -> None:
        self.track, self._pictures = track, pictures
        self._tick, self._frame_seconds = float(stream.time_base or 0), frame_seconds
        self._position, self._due = 0, 0.0
        self._hid = self._hid_key = False
        """Since the last packet that shows."""

    def add(self, number: int, packet: av.Packet) -> None:
        track = self.track
        if packet.is_discard:
            self._hid, self._hid_key = True, self._hid_key or packet.is_keyframe
            return
        # Decoding starts anew at each cut. Without a key, hidden packets are only out of order at a part's edge.
        cut = track.packets > 0 and (self._hid_key or (self._hid and packet.is_keyframe))
        track.packets, self._hid, self._hid_key = track.packets + 1, False, False
        self._position = packet.pos or self._position  # a packet that shares its wrapping with the last has none
        seconds = (packet.duration or 0) * self._tick or self._frame_seconds
        if packet.dts is not None:
            self._follow(number, packet.dts * self._tick, packet.is_keyframe, cut)
        elif packet.pts is not None and (packet.is_keyframe or not track.runs):
            self._follow(number, packet.pts * self._tick, packet.is_keyframe, cut)
        shown = self._due if packet.pts is None else packet.pts * self._tick
        self._due += seconds
        if self._frame_seconds:
            track.numbers.append(number)
            track.shown.append(shown)
            track.keys += [(shown, number)] * (packet.is_keyframe and packet.pts is not None)
        if not track.runs:
            return
        run = track.runs[-1]
        run.start, run.end, run.packets = min(run.start, shown), max(run.end, shown + seconds), run.packets + 1
        run.all_stamped = run.all_stamped and packet.pts is not None
        if not run.all_stamped:  # then showing is taken to follow decoding by as much as at first
            run.end = max(run.end, self._due + run.start - run.first)
        if packet.is_keyframe:
            run.first_key = min(run.first_key, shown)
        if not self._frame_seconds and run.last - run.first <= _SKEW:
            beside = self._pictures.runs[-1].last if self._pictures.runs else run.last
            run.position, run.near_pictures = self._position, run.near_pictures or abs(run.last - beside) <= LEAP

    def _follow(self, number: int, time: float, is_key: bool, cut: bool) -> None:
        """Some files give the times of showing in the place of those of decoding, and these step back and forth."""
        runs = self.track.runs
        slack = JITTER + (0 if is_key else MOST_REORDERED * self._frame_seconds)
        if cut or not runs or not runs[-1].last - slack <= time <= self._due + JITTER:
            runs.append(Run(number, self._position, slack, time, time, cut, is_key))
        repeats = runs[-1].packets > 0 and time == runs[-1].last  # those that follow may catch up at once
        runs[-1].last, self._due = time, self._due if repeats else time
