"""Choosing the codec and pixel format that lose the least of a clip, and setting the encoder up."""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import av

from ..errors import PnenError
from ..hardware import usable_cores
from .containers import Container
from .frames import Sampling
from .losses import sampling_losses
from .memory import check_memory
from .priority import keeping_priority
from .recipe import Recipe

DEFAULT_QUALITY, FINE_QUALITY = 80, 95
MOST_THREADS = 16
"""x265 refuses to open with more, and the others gain nothing from them."""


@dataclass(frozen=True)
class Encoder:
    title: str
    library: str
    crf: tuple[int, int] | None = None
    """At quality 100 and at quality 1."""
    usual: dict[str, str] = field(default_factory=dict)
    fast: dict[str, str] = field(default_factory=dict)
    """What changes for speed."""
    odd_sizes: bool = True
    """Whether a side may end in half a chroma sample."""
    captions: bool = False
    """Whether it carries closed captions, which are part of each frame."""
    fields: bool = False
    """Whether it says of a frame that it is interlaced, and which field comes first."""


_X26X = {"preset": "veryfast", "a53cc": "1"}, {"preset": "ultrafast"}
_ENCODERS = {
    "h264": Encoder("H.264", "libx264", (10, 50), *_X26X, odd_sizes=False, captions=True, fields=True),
    "hevc": Encoder("HEVC", "libx265", (12, 51), *_X26X, odd_sizes=False, captions=True),
    "vp9": Encoder(
        "VP9", "libvpx-vp9", (12, 63), {"cpu-used": "4", "row-mt": "1"}, {"deadline": "realtime", "cpu-used": "8"}
    ),
    "av1": Encoder("AV1", "libsvtav1", (12, 63), {"preset": "8"}, {"preset": "11"}),
    "prores": Encoder("ProRes", "prores_ks", fields=True),
    "ffv1": Encoder("FFV1", "ffv1", fields=True),
}

_FORMATS = [
    f"yuv{alpha}{chroma}p{depth}"
    for alpha in ("", "a")
    for depth in ("", "10le", "12le", "16le")
    for chroma in ("420", "422", "444")
]


@dataclass(frozen=True)
class Encoding:
    encoder: Encoder
    format: str
    options: dict[str, str]
    interlaced: bool = False

    def set_up(self, context: Any, width: int, height: int) -> None:
        context.width, context.height, context.pix_fmt, context.bit_rate = width, height, self.format, 0
        context.options = self.options | ({"flags": "+ildct+ilme"} if self.interlaced else {})
        context.thread_type, context.thread_count = "AUTO", min(usable_cores(), MOST_THREADS)


def choose_encoding(
    container: Container, codec: str, first: av.VideoFrame, size: tuple[int, int], recipe: Recipe
) -> tuple[Encoding, list[str]]:
    """For a clip in `codec` that starts with `first` and comes out at `size`. Also says what is lost."""
    os.environ.setdefault("SVT_LOG", "0")  # its only switch
    source, quality = Sampling.of(first.format), recipe.quality
    own = [codec] if codec in container.video and (quality is None or _ENCODERS[codec].crf) else []
    candidates = [
        (encoder, format)
        for encoder in map(_ENCODERS.__getitem__, dict.fromkeys([*own, *container.video]))
        for format in _formats(encoder, container, source, size)
    ]

    def loss(candidate: tuple[Encoder, str]) -> tuple[bool, int]:
        held = Sampling.of(av.VideoFormat(candidate[1]))
        return source.alpha and not held.alpha, max(0, min(source.bits, 10) - held.bits)

    for encoder, format in sorted(candidates, key=loss):
        for by_fields in dict.fromkeys(
            [first.interlaced_frame and encoder.fields, False]
        ):  # each field needs whole chroma rows
            encoding = Encoding(encoder, format, _options(encoder, first, recipe), by_fields)
            if _opens(encoding, size):
                return encoding, list(_losses(encoding, container, codec, first, quality))
    raise PnenError(f"no encoder for {container.name} takes frames of {size[0]}×{size[1]}")


def _formats(encoder: Encoder, container: Container, source: Sampling, size: tuple[int, int]) -> list[str]:
    """The encoder's pixel format that is nearest to the source's, if this PyAV has the encoder."""

    def distance(name: str) -> tuple[Any, ...]:
        held = Sampling.of(av.VideoFormat(name))
        coarser = any(mine > theirs for mine, theirs in zip(held.chroma, source.chroma, strict=True))
        return held.alpha != source.alpha, max(0, source.bits - held.bits), coarser

    def fits(name: str) -> bool:
        across, down = Sampling.of(av.VideoFormat(name)).chroma
        return encoder.odd_sizes or not (size[0] % across or size[1] % down)

    if encoder.library not in av.codecs_available:
        return []
    offered = {format.name for format in av.Codec(encoder.library, "w").video_formats or ()}
    # Few decoders read HEVC's alpha layer, and only Matroska has a place for VP9's.
    if encoder.library == "libx265" or (encoder.library == "libvpx-vp9" and not container.is_matroska):
        offered = {name for name in offered if not name.startswith("yuva")}
    return sorted((name for name in _FORMATS if name in offered and fits(name)), key=distance)[:1]


def _options(encoder: Encoder, first: av.VideoFrame, recipe: Recipe) -> dict[str, str]:
    options = encoder.usual | (encoder.fast if recipe.fast else {})
    quality = recipe.quality or (FINE_QUALITY if recipe.fine else DEFAULT_QUALITY)
    if encoder.crf:
        best, worst = encoder.crf
        options["crf"] = str(round(best + (worst - best) * (100 - quality) / 99))
    display, light = _mastering_display(first), _light_level(first)
    if encoder.library == "libx264":
        options["x264-params"] = _listed({"mastering-display": display, "cll": light})
    if encoder.library == "libx265":
        options["x265-params"] = _listed({"log-level": "none", "master-display": display, "max-cll": light})
    return options


def _listed(parameters: dict[str, str | None]) -> str:
    return ":".join(f"{name}={value}" for name, value in parameters.items() if value)


def _mastering_display(frame: av.VideoFrame) -> str | None:
    """HDR10's AVMasteringDisplayMetadata, in the words and units of x264 and x265."""
    if (data := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is None:
        return None
    *terms, has_primaries, has_luminance = struct.unpack_from("22i", bytes(data))
    if not (has_primaries and has_luminance and all(terms[1::2])):
        return None
    *points, least, most = map(Fraction, terms[::2], terms[1::2])
    red, green, blue, white = (f"({round(points[i] * 50000)},{round(points[i + 1] * 50000)})" for i in (0, 2, 4, 6))
    return f"G{green}B{blue}R{red}WP{white}L({round(most * 10000)},{round(least * 10000)})"


def _light_level(frame: av.VideoFrame) -> str | None:
    data = frame.side_data.get("CONTENT_LIGHT_LEVEL")
    return None if data is None else "{},{}".format(*struct.unpack_from("2I", bytes(data)))


def _opens(encoding: Encoding, size: tuple[int, int]) -> bool:
    """Each encoder has limits of its own on the size, and a stream cannot be taken out of a file again."""
    with suppress(av.FFmpegError), keeping_priority():
        context: Any = av.CodecContext.create(encoding.encoder.library, "w")
        encoding.set_up(context, *size)
        context.framerate = Fraction(25)
        context.open()
        return True
    check_memory(size[0] * size[1])
    return False


def _losses(
    encoding: Encoding, container: Container, codec: str, first: av.VideoFrame, quality: int | None
) -> Iterator[str]:
    source, held, encoder = Sampling.of(first.format), Sampling.of(av.VideoFormat(encoding.format)), encoding.encoder
    where = f"{encoder.title} in {container.name}"
    if encoder is not _ENCODERS.get(codec) and codec != "rawvideo":
        yield f"the video was {_ENCODERS[codec].title if codec in _ENCODERS else codec}, and became {encoder.title}"
    yield from sampling_losses(first, encoding.format, where)
    if held.chroma < min(source.chroma, (2, 2)) and not encoder.odd_sizes:
        yield f"{encoder.title} holds an odd size only with finer colour than 4:2:0, which some players do not show"
    if quality is not None and not encoder.crf:
        yield f"the quality does not apply to {encoder.title}"
    if (_mastering_display(first) or _light_level(first)) and encoder.library not in ("libx264", "libx265"):
        yield f"HDR10's mastering display and light levels are left out of {where}"
