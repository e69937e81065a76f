"""Writing the processed frames, with all that the container can hold of the rest of the clip."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
from numpy.typing import NDArray

from ..atomic import atomic_write
from ..errors import PnenError
from . import matroska
from .containers import Container, container_for
from .encoders import choose_encoding
from .frames import Packer, colour_coding
from .pyav import fraction
from .reading import Clip, Step
from .tracks import Carrier, add_track, copy_labels, lasting_tags

_NOT_CARRIED = {
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "SPHERICAL": "the 360° projection",
    "STEREO3D": "the stereo layout",
    "ICC_PROFILE": "the ICC profile",
}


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
def open_writer(path: Path, clip: Clip, quality: int | None, fast: bool) -> Iterator["Writer"]:
    """The file appears once the block has ended well."""
    container = container_for(path)
    with atomic_write(path) as file:
        writer = Writer(path, file, container, clip, quality, fast)
        try:
            yield writer
            writer.finish()
        finally:
            with suppress(av.FFmpegError):
                writer.output.close()


class Writer:
    """The tracks are set up at the first frame, whose result gives the size."""

    def __init__(
        self, path: Path, file: BinaryIO, container: Container, clip: Clip, quality: int | None, fast: bool
    ) -> None:
        self._path, self._file, self._sink = path, file, _Sink(file)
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

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, PnenError) as error:
            if not self._sink.error:
                raise PnenError(f"cannot write {self._path}: {getattr(error, 'strerror', error)}") from error
        if self._sink.error:
            raise self._sink.error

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
            self.output.close()
        if self._needs_display_size:
            matroska.set_display_size(self._file, self._aspect * Fraction(*self.size), self.size[1])

    def _start(self, first: av.VideoFrame, pixels: NDArray[Any]) -> None:
        source = self._clip.container
        self.size, self._first_size = (pixels.shape[1], pixels.shape[0]), (first.width, first.height)
        self._add_video(first)
        for stream in source.streams:
            if stream is not self._clip.video:
                carrier, notice = add_track(self.output, self._container, stream)
                self._carriers |= {stream.index: carrier} if carrier else {}
                self.notices |= {notice: None} if notice else {}
        brands = ("major_brand", "minor_version", "compatible_brands")
        self.output.metadata.update({k: v for k, v in lasting_tags(source.metadata).items() if k.lower() not in brands})
        self.output.set_chapters([each | {"metadata": lasting_tags(each["metadata"])} for each in source.chapters()])

    def _add_video(self, first: av.VideoFrame) -> None:
        clip, source = self._clip, self._clip.video
        codec = source.codec_context.codec.canonical_name
        encoding, losses = choose_encoding(self._container, codec, first, self.size, self._quality, self._fast)
        self.notices |= dict.fromkeys(losses)
        video: Any = self.output.add_stream(encoding.encoder.library, clip.rate, time_base=clip.time_base)
        context = video.codec_context
        encoding.set_up(context, *self.size)
        if not self._container.is_matroska and not clip.is_steady:
            context.max_b_frames = 0  # the muxer takes a track's length from decoding times, which B-frames delay
        copy_labels(source, video)
        context.colorspace, context.color_range = colour_coding(first, *self.size)
        context.color_primaries, context.color_trc = first.color_primaries, first.color_trc
        context.field_order = source.codec_context.field_order
        if source.sample_aspect_ratio:
            context.sample_aspect_ratio = self._aspect
        if self._needs_display_size:
            video.metadata["title"] = video.metadata.get("title", "") + matroska.ROOM
        if encoding.encoder.library == "libx265" and not self._container.is_matroska:
            context.codec_tag = "hvc1"  # Apple's players refuse the default
        if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:
            video.set_display_matrix(struct.unpack("9i", bytes(matrix)))
        for kind, words in _NOT_CARRIED.items():
            if first.side_data.get(kind) is not None:
                self.notices[f"{words} is left out"] = None
        self._video, self._pack = video, Packer(encoding.format, context.colorspace, context.color_range)

    def _encode(self, original: av.VideoFrame, pixels: NDArray[Any]) -> None:
        if original.interlaced_frame:
            self.notices["interlaced frames are processed whole, which blurs motion: deinterlace them first"] = None
        if (original.width, original.height) != self._first_size:
            self.notices["the frames change size, and were scaled to that of the first"] = None
        self._durations[original.pts] = original.duration
        self._mux_video(self._video.encode(self._pack(pixels, original)))

    def _mux_video(self, packets: Iterable[av.Packet]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0)  # encoders forget it, and the last frame needs it
            self.output.mux(packet)

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        try:
            for carried in self._carriers[index](packet) if index in self._carriers else ():
                self.output.mux(carried)
        except av.FFmpegError as error:
            raise PnenError(f"track {index} of {self._clip.path} is damaged: {error.strerror}") from error
