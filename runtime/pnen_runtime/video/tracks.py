"""The tracks beside the video: copied where the container holds them, else converted, else named in a notice."""

import io
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial
from typing import Any

import av
from av.container import OutputContainer
from av.stream import Disposition
from av.subtitles.subtitle import SubtitleSet

from .containers import Container
from .frame_times import risen
from .memory import check_memory
from .pyav import RAW_TAGS
from .reading import Clip
from .sound import SoundDecoder, SoundEncoder
from .tags import copy_labels

Carrier = Callable[[av.Packet | None], Iterable[av.Packet]]
"""Turns a packet of the source into those of the output. None is the end of the track."""

_MILLISECOND = Fraction(1, 1000)
_RUN_IN = 0.025
"""The seconds of sound before a stretch that a decoder needs to settle. They lie before zero, and do not play."""


def add_track(
    output: OutputContainer, container: Container, clip: Clip, source: Any, notice: Callable[[str], None]
) -> Carrier | None:
    """How the packets of `source` get into `output`. `notice` is told if they change or do not."""
    if is_structure(source):
        return None
    name = name_of(source)
    if source.type == "video" and not source.disposition & Disposition.attached_pic:
        notice(f"{name} is left out: only one is processed")
        return None
    flaw = _flaw(clip, source) if source.type == "audio" else None
    belongs = _belongs(source, container, clip)

    ways: list[tuple[str | None, Callable[[OutputContainer], Carrier]]] = []
    if belongs and not flaw:
        ways.append((None, partial(_copied, container, source)))
    if source.type == "audio" and source.codec_context:
        own = source.codec_context.codec
        for encoder in [own.name] * (belongs and own.lossless and not own.lossy) + [container.audio]:
            ways.append((encoder, partial(_sound, encoder, clip, source, lambda what: notice(f"{name} {what}"))))
    if source.type == "subtitle" and source.codec_context:
        ways.append((container.subtitles, partial(_text, container.subtitles, source)))
    for becomes, add in ways:
        if _works(add, container):
            if becomes:
                change = "was encoded anew" if becomes == source.name else f"became {becomes.removeprefix('lib')}"
                notice(f"{name} {change}: {flaw or f'{container.name} does not take it as it is'}")
            if becomes and source.type == "audio" and "ambisonic" in source.codec_context.layout.name:
                notice(f"{name} is no longer marked as ambisonic")
            return add(output)
    notice(f"{name} is left out: it cannot be carried into {container.name}")
    return None


def cut_to_stretch(packet: av.Packet, origin: float, stop: float) -> bool:
    """Move a packet so that `origin` is at zero, and tell whether it belongs to the time from there to `stop`."""
    if packet.pts is None or not packet.time_base or packet.stream.disposition & Disposition.attached_pic:
        return packet.stream.type != "audio"
    tick, is_sound = float(packet.time_base), packet.stream.type == "audio"
    start = packet.pts - round(origin / tick)
    end, last = start + (packet.duration or 0), (stop - origin) / tick
    if start >= last or (origin and end <= (-_RUN_IN / tick if is_sound else 0) and start < 0):
        return False
    if not is_sound and packet.duration:
        start, packet.duration = max(start, 0), round(min(end, last)) - max(start, 0)
    packet.pts = packet.dts = start
    return True


def is_structure(source: Any) -> bool:
    """QuickTime's time code and chapters, which the muxer writes anew, and a disc's own index."""
    chapters = source.metadata.get("handler_name") == "SubtitleHandler"
    return source.type == "data" and ("timecode" in source.metadata or chapters or source.name == "dvd_nav_packet")


def name_of(source: Any) -> str:
    kind = "cover picture" if source.disposition & Disposition.attached_pic else source.type
    return f"{kind} track {source.index} ({getattr(source, 'name', None) or 'unknown codec'})"


def _flaw(clip: Clip, source: Any) -> str | None:
    """Why a copy of this sound would not play right."""
    if len(clip.survey.tracks[source.index].sounds) > 1:
        return "its channels, its sample rate or its codec change"
    return None if clip.timeline.is_unbroken(source.index) else "its parts had to be joined"


def _belongs(source: Any, container: Container, clip: Clip) -> bool:
    """False where the muxer would take a track, and make something useless of it."""
    if source.disposition & Disposition.attached_pic:
        return container.muxer == "mp4"
    if source.type == "attachment":
        return container.muxer == "matroska"
    was_mp4 = str(clip.source).lower().endswith((".mp4", ".m4v"))
    return was_mp4 or not (getattr(source, "name", None) or "").startswith(container.unplayable)


def _works(add: Callable[[OutputContainer], Carrier], container: Container) -> bool:
    """Muxers refuse some codecs only as they write their header, so this writes one."""
    try:
        with av.open(io.BytesIO(), "w", container.muxer, **RAW_TAGS) as trial:
            add(trial)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        check_memory(0)
        return False
    return True


def _copied(container: Container, source: Any, output: OutputContainer) -> Carrier:
    target = output.add_stream_from_template(source, opaque=True)
    copy_labels(source, target)
    last: int | None = None

    def carry(packet: av.Packet | None) -> Iterable[av.Packet]:
        nonlocal last
        if packet is None:
            return
        if container.is_matroska and packet.is_discard and (packet.pts or 0) * packet.time_base < -0.05:
            return  # trimmed by an edit list, which Matroska lacks
        if packet.dts is not None and source.type == "audio":
            packet.pts = packet.dts = last = risen(packet.dts, last, packet.duration or 0)
        elif packet.dts is not None:  # two subtitles may begin together
            packet.pts = packet.dts = last = packet.dts if last is None else max(packet.dts, last)
        packet.stream = target
        yield packet

    return carry


def _sound(codec: str, clip: Clip, source: Any, notice: Callable[[str], None], output: OutputContainer) -> Carrier:
    decoder = SoundDecoder(source)
    encoder = SoundEncoder(output, codec, source.codec_context, clip.survey.tracks[source.index].sounds)
    copy_labels(source, encoder.stream)

    def carry(packet: av.Packet | None) -> Iterable[av.Packet]:
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError:
            check_memory(0)
            if not clip.survey.broadcast:  # which may be cut within a packet, at its ends and its joins
                raise
            frames = []
            notice("has packets that cannot be decoded, and is silent there")
        for frame in frames:
            yield from encoder.encode(frame)
        if packet is None:
            yield from encoder.finish()

    return carry


def _text(codec: str, source: Any, output: OutputContainer) -> Carrier:
    decoder = source.codec_context
    decoder.open(strict=False)
    if not decoder.codec.text_sub:
        raise ValueError("these subtitles are pictures")
    target: Any = output.add_stream(codec, time_base=_MILLISECOND)
    target.codec_context.subtitle_header = decoder.subtitle_header
    copy_labels(source, target)

    def carry(packet: Any) -> Iterable[av.Packet]:
        for line in decoder.decode(packet) if packet is not None else ():
            if line.dialogue:
                converted = target.codec_context.encode_subtitle(SubtitleSet.create(line.ass, 0, 0))
                converted.stream, converted.time_base, converted.duration = target, packet.time_base, packet.duration
                converted.pts = converted.dts = packet.pts
                yield converted

    return carry
