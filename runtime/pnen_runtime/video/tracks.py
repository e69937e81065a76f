"""The tracks beside the video: copied where the container holds them, else converted, else named in a notice."""

import io
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer
from av.stream import Disposition, Stream
from av.subtitles.subtitle import SubtitleSet

from .containers import Container

Carrier = Callable[[av.Packet | None], Iterable[av.Packet]]
"""Turns a packet of the source into those of the output. None is the end of the track."""

_STALE_TAG = re.compile(r"(encoder|duration|bps|number_of_\w+|_statistics_\w+|alpha_mode|vendor_id)(-\w+)?", re.I)
_MILLISECOND = Fraction(1, 1000)


def copy_labels(source: Stream, target: Stream) -> None:
    target.metadata.update(lasting_tags(source.metadata))
    target.disposition = source.disposition


def lasting_tags(metadata: dict[str, str]) -> dict[str, str]:
    """In UTF-8, and without those that describe the old encoding."""
    return {_unicode(name): _unicode(value) for name, value in metadata.items() if not _STALE_TAG.fullmatch(name)}


def _unicode(text: str) -> str:
    """Old containers name no encoding. What is no UTF-8 is taken for Latin-1, as Windows extends it."""
    raw = text.encode(errors="surrogateescape")
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    return raw.decode("latin-1")


def add_track(output: OutputContainer, container: Container, source: Any) -> tuple[Carrier | None, str | None]:
    """How the packets of `source` get into `output`, and a notice if they change or do not."""
    if source.type == "data" and (
        "timecode" in source.metadata or source.metadata.get("handler_name") == "SubtitleHandler"
    ):
        return None, None  # QuickTime's time code and chapters, which the muxer writes anew
    cover = bool(source.disposition & Disposition.attached_pic)
    kind = "cover picture" if cover else source.type
    name = f"{kind} track {source.index} ({getattr(source, 'name', None) or 'unknown codec'})"
    if source.type == "video" and not cover:
        return None, f"{name} is left out: only one is processed"
    if _belongs(source, container) and _works(_copied, container, source):
        return _copied(output, container, source), None
    for convert, wanted, codec in ((_audio, "audio", container.audio), (_text, "subtitle", container.subtitles)):
        if source.type == wanted and source.codec_context and _works(convert, container, source):
            notice = f"{name} became {codec.removeprefix('lib')}: {container.name} does not take it as it is"
            return convert(output, container, source), notice
    return None, f"{name} is left out: it cannot be carried into {container.name}"


def _belongs(source: Any, container: Container) -> bool:
    """False where the muxer would take a track, and make something useless of it."""
    if source.disposition & Disposition.attached_pic:
        return container.muxer == "mp4"
    if source.type == "attachment":
        return container.muxer == "matroska"
    was_mp4 = source.container.name.lower().endswith((".mp4", ".m4v"))
    return was_mp4 or not (getattr(source, "name", None) or "").startswith(container.unplayable)


def _works(add: Callable[[OutputContainer, Container, Any], Carrier], container: Container, source: Stream) -> bool:
    """Muxers refuse some codecs only as they write their header, so this writes one."""
    try:
        with av.open(io.BytesIO(), "w", container.muxer) as trial:
            add(trial, container, source)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _copied(output: OutputContainer, container: Container, source: Any) -> Carrier:
    target = output.add_stream_from_template(source, opaque=True)
    copy_labels(source, target)

    def carry(packet: av.Packet | None) -> Iterable[av.Packet]:
        if packet is not None:
            if container.is_matroska and packet.is_discard and (packet.pts or 0) * packet.time_base < -0.05:
                return  # trimmed by an edit list, which Matroska lacks
            packet.stream = target
            yield packet

    return carry


def _audio(output: OutputContainer, container: Container, source: Any) -> Carrier:
    rates = av.Codec(container.audio, "w").audio_rates or ()
    # Opus takes each number of channels only in its usual layout, and a file may name none.
    usual = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
    own = source.codec_context
    target: Any = output.add_stream(container.audio, own.rate if own.rate in rates else 48000)
    target.codec_context.layout = usual.get(own.channels, own.layout.name)
    target.codec_context.bit_rate = 96_000 * own.channels
    copy_labels(source, target)

    def carry(packet: av.Packet | None) -> Iterable[av.Packet]:
        for frame in source.decode(packet):
            yield from target.encode(frame)
        if packet is None:
            yield from target.encode(None)

    return carry


def _text(output: OutputContainer, container: Container, source: Any) -> Carrier:
    decoder = source.codec_context
    decoder.open(strict=False)
    if not decoder.codec.text_sub:
        raise ValueError("these subtitles are pictures")
    target: Any = output.add_stream(container.subtitles, time_base=_MILLISECOND)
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
