"""Writing the processed frames, with all that the container can hold of the rest of the clip."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
from numpy.typing import NDArray

from ..atomic import atomic_write
from ..errors import PnenError, first_line
from . import matroska, tags
from .containers import Y4M, Container, container_for
from .encoders import choose_encoding
from .frames import UNSPECIFIED, Packer, colour_coding, is_assumed
from .losses import FIRST_FIELDS, frame_losses
from .memory import check_memory
from .pipes import Pipe
from .pyav import fraction
from .reading import Clip, Step
from .tracks import Carrier, add_track
from .y4m import Y4MWriter

_PROGRESSIVE = 1  # AVFieldOrder


class _Sink:
    """A file that keeps its first error for later. Raised inside FFmpeg, the ones after it would be printed."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def _attempt(self, method: str, *arguments: Any) -> Any:
        try:
            return None if self.error else getattr(self._file, method)(*arguments)
        except OSError as error:
            self.error = error

    def write(self, data: bytes) -> int:
        self._attempt("write", data)
        return len(data)

    def seek(self, offset: int, whence: int) -> int:
        return self._attempt("seek", offset, whence) or offset

    def tell(self) -> int:
        return self._attempt("tell") or 0


@contextmanager
def open_writer(target: Path | Pipe, clip: Clip, quality: int | None, fast: bool) -> Iterator["Writer | Y4MWriter"]:
    """A file appears once the block has ended well."""
    if isinstance(target, Pipe) or target.suffix.lower() == Y4M:
        with nullcontext(target.file) if isinstance(target, Pipe) else atomic_write(target) as file:
            yield Y4MWriter(str(target), file, clip)
        return
    container = container_for(target)
    with atomic_write(target) as file:
        writer = Writer(str(target), file, container, clip, quality, fast)
        try:
            yield writer
            writer.finish()
        finally:
            with suppress(av.FFmpegError):
                writer.output.close()


class Writer:
    """The tracks are set up at the first frame, whose result gives the size."""

    def __init__(
        self, name: str, file: BinaryIO, container: Container, clip: Clip, quality: int | None, fast: bool
    ) -> None:
        self._name, self._file, self._sink = name, file, _Sink(file)
        self._container, self._clip, self._quality, self._fast = container, clip, quality, fast
        self.output = av.open(self._sink, "w", container.muxer, container_options=self._muxer_options())
        self.notices: dict[str, None] = {}
        self.size = (0, 0)
        self._video: Any = None
        self._carriers: dict[int, Carrier] = {}
        self._waiting: list[av.Packet] = []
        self._durations: dict[int | None, int] = {}
        self._aspect = fraction(clip.video.sample_aspect_ratio) or Fraction(1)
        self._needs_display_size = container.is_matroska and self._aspect != 1

    def _muxer_options(self) -> dict[str, str]:
        if self._container.is_matroska:  # it would move every track by the length of the audio's run-in
            return {"avoid_negative_ts": "disabled", "write_crc32": "0"}
        options = {"movie_timescale": str(max(1000, self._clip.time_base.denominator))}  # or a late start is rounded
        phone_tags = any("." in name for name in self._clip.container.metadata)
        return options | ({"movflags": "use_metadata_tags"} if phone_tags else {})

    def _notice(self, words: str) -> None:
        self.notices[words] = None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except (av.FFmpegError, PnenError) as error:
            if not self._sink.error:
                check_memory(self.size[0] * self.size[1])
                raise PnenError(f"cannot write {self._name}: {getattr(error, 'strerror', error)}") from error
        if self._sink.error:
            raise PnenError(f"cannot write {self._name}: {first_line(self._sink.error)}") from self._sink.error

    def write(self, step: Step) -> None:
        with self._explained():
            self._waiting += step.packets
            if step.picture and self._video is None:
                self._start(*step.picture)
            if self._video is not None:
                packets, self._waiting = self._waiting, []
                for packet in packets:
                    self._carry(packet.stream.index, packet)
            if step.picture:
                self._encode(*step.picture)

    def finish(self) -> None:
        with self._explained():
            self._mux_video(self._video.encode(None))
            for index in self._carriers:
                self._carry(index, None)
            given = tags.labels_of(self.output)
            self.output.close()
        if self._needs_display_size:
            matroska.set_display_size(self._file, self._aspect * Fraction(*self.size), self.size[1])
        with suppress(av.FFmpegError):  # a notice is not worth the clip
            if given and (lost := tags.missing_from(self._file, given)):
                self._notice(
                    f"{self._container.name} has no place for these tags, which are left out: {', '.join(lost)}"
                )

    def _start(self, first: av.VideoFrame, pixels: NDArray[Any]) -> None:
        self.size = pixels.shape[1], pixels.shape[0]
        self._add_video(first)
        for stream in self._clip.container.streams:
            if stream is not self._clip.video:
                carrier = add_track(self.output, self._container, self._clip, stream, self._notice)
                self._carriers |= {stream.index: carrier} if carrier else {}
        tags.copy_tags_and_chapters(self._clip.container, self.output)

    def _add_video(self, first: av.VideoFrame) -> None:
        clip, source = self._clip, self._clip.video
        codec = source.codec_context.codec.canonical_name
        self._has_fields = self.size[1] == clip.height  # at another height, alternate rows are no longer the two
        interlaced = first.interlaced_frame and self._has_fields
        self._encoding, losses = choose_encoding(
            self._container, codec, first, self.size, self._quality, self._fast, interlaced
        )
        self.notices |= dict.fromkeys(losses)
        self._video = self.output.add_stream(self._encoding.encoder.library, clip.rate, time_base=clip.time_base)
        context = self._video.codec_context
        self._encoding.set_up(context, *self.size)
        if not self._container.is_matroska and not clip.is_steady:
            context.max_b_frames = 0  # the muxer takes a track's length from decoding times, which B-frames delay
        if self._encoding.encoder.library == "libx265" and not self._container.is_matroska:
            context.codec_tag = "hvc1"  # Apple's players refuse the default
        tags.copy_labels(source, self._video)
        self._label_colours(context, first)
        self._label_shape(context, first)

    def _label_colours(self, context: Any, first: av.VideoFrame) -> None:
        matrix, context.color_range = colour_coding(first)
        self._pack = Packer(self._encoding.format, matrix, context.color_range)
        needs_name = self._clip.names_matrix or not is_assumed(matrix, *self.size)
        context.colorspace = matrix if needs_name else UNSPECIFIED
        context.color_primaries, context.color_trc = first.color_primaries, first.color_trc

    def _label_shape(self, context: Any, first: av.VideoFrame) -> None:
        order = self._clip.field_order
        context.field_order = _PROGRESSIVE if order in FIRST_FIELDS and not self._has_fields else order
        if self._clip.video.sample_aspect_ratio:
            context.sample_aspect_ratio = self._aspect
        if self._needs_display_size:
            self._video.metadata["title"] = self._video.metadata.get("title", "") + matroska.ROOM
        if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:
            self._video.set_display_matrix(struct.unpack("9i", bytes(matrix)))

    def _encode(self, original: av.VideoFrame, pixels: NDArray[Any]) -> None:
        encoder, fields = self._encoding.encoder, self._encoding.interlaced
        self.notices |= dict.fromkeys(frame_losses(original, self._clip, encoder.title, encoder.captions, fields))
        self._durations[original.pts] = original.duration
        frame = self._pack(pixels, original)
        frame.colorspace = self._video.codec_context.colorspace  # ProRes takes its label from each frame
        self._mux_video(self._video.encode(frame))

    def _mux_video(self, packets: Iterable[av.Packet]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0)  # encoders forget it, and the last frame needs it
            self.output.mux(packet)

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        try:
            for carried in self._carriers[index](packet) if index in self._carriers else ():
                self.output.mux(carried)
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise PnenError(f"track {index} of {self._clip.source} is damaged: {error.strerror}") from error
