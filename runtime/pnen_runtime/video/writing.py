"""Writing encoded frames, with all that the container can hold of the rest of the clip."""

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal

from ..atomic import atomic_write
from ..errors import PnenError, first_line
from . import matroska, mp4, tags
from .containers import Container
from .encoding import ALPHA, Coded, Coding
from .losses import side_data_losses
from .memory import check_memory
from .pipes import Pipe
from .priority import keeping_priority
from .pyav import RAW_TAGS, fraction
from .tracks import Carrier, add_track, cut_to_stretch, name_of
from .y4m import Y4MWriter


@contextmanager
def writing_errors(name: str, size: tuple[int, ...] = (0, 0)) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except av.FFmpegError as error:
        check_memory(math.prod(size))
        raise PnenError(f"cannot write {name}: {error.strerror}") from error
    except OSError as error:
        raise PnenError(f"cannot write {name}: {first_line(error)}") from error


@contextmanager
def open_writer(target: Path | Pipe, scratch: Path | None = None) -> Iterator["Writer"]:
    """A file appears once the block has ended well."""
    with (
        nullcontext(target.file) if isinstance(target, Pipe) else atomic_write(target, scratch) as file,
        closing(Writer(str(target), file)) as writer,
    ):
        yield writer
        writer.finish()


class Writer:
    """The tracks are set up at the first packet, since the first result gives the size."""

    def __init__(self, name: str, file: BinaryIO) -> None:
        self._name, self._file = name, file
        self._muxer: Any = None

    def write(self, coding: Coding, packet: Coded) -> None:
        with writing_errors(self._name, coding.size):
            if self._muxer is None and coding.container:
                self._muxer = _Muxer(self._name, self._file, coding, coding.container)
            self._muxer = self._muxer or Y4MWriter(self._file, coding.clip, coding.size, coding.losses)
            self._muxer.write(*((packet,) if coding.container else (packet.pts, packet.duration, packet.data)))

    def finish(self) -> None:
        with writing_errors(self._name):
            self._muxer.finish()

    def notices(self, of_frames: Iterable[str]) -> list[str]:
        """Those of the parts that the finished file bears out, and its own."""
        return [*(notice for notice in of_frames if notice not in self._muxer.disproved), *self._muxer.notices]

    def close(self) -> None:
        if isinstance(self._muxer, _Muxer):
            self._muxer.close()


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


class _Muxer:
    def __init__(self, name: str, file: BinaryIO, coding: Coding, container: Container) -> None:
        self._name, self._file, self._sink = name, file, _Sink(file)
        self._coding, self._container, self._clip = coding, container, coding.clip
        self._output = av.open(self._sink, "w", container.muxer, container_options=self._options(), **RAW_TAGS)
        self.notices = dict.fromkeys(coding.losses)
        self.disproved: list[str] = []
        self._aspect = fraction(self._clip.video.sample_aspect_ratio) or Fraction(1)
        self._needs_display_size = container.is_matroska and self._aspect != 1
        self._video: Any = None
        self._carriers: dict[int, Carrier] = {}
        self._places = {self._clip.video.index: 0}
        """The index in the output of each track that keeps its channels."""
        self._others = self._clip.other_packets()
        self._other: av.Packet | None = None
        self._last_dts = -math.inf

    def _options(self) -> dict[str, str]:
        if self._container.is_matroska:  # it would move every track by the length of the audio's run-in
            return {"avoid_negative_ts": "disabled", "write_crc32": "0"}
        options = {"movie_timescale": str(max(1000, self._clip.time_base.denominator))}  # or a late start is rounded
        phone_tags = any("." in name for name in self._clip.container.metadata)
        return options | ({"movflags": "use_metadata_tags"} if phone_tags else {})

    def _notice(self, words: str) -> None:
        self.notices[words] = None

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self._sink.error:
                raise self._sink.error

    def write(self, coded: Coded) -> None:
        clip, packet = self._clip, av.Packet(coded.data)
        origin = round(clip.origin / clip.time_base)
        # Each part's encoder begins its decoding times anew, which at an uneven rate may be too early.
        self._last_dts = min(max(coded.dts, self._last_dts + 1), coded.pts)
        packet.pts, packet.dts, packet.duration = coded.pts - origin, int(self._last_dts) - origin, coded.duration
        packet.time_base, packet.is_keyframe = clip.time_base, coded.is_key
        if coded.alpha:
            alpha: Any = PacketSideData(packet_sidedata_type_from_literal(ALPHA), len(coded.alpha))  # type: ignore[call-arg]
            alpha.update(coded.alpha)
            packet.set_sidedata(alpha)
        with self._checked():
            if self._video is None:
                self._add_tracks()
                with keeping_priority():
                    self._output.start_encoding()
            self._carry_until(min(float(self._last_dts * clip.time_base), clip.stop))
            packet.stream = self._video
            self._output.mux(packet)

    def finish(self) -> None:
        with self._checked():
            self._carry_until(self._clip.stop)
            for index in self._carriers:
                self._carry(index, None)
            given = tags.labels_of(self._output)
            self._output.close()
        if self._needs_display_size:
            width, height = self._coding.size
            matroska.set_display_size(self._file, self._aspect * Fraction(width, height), height)
        self._add_spatial_boxes()
        with suppress(av.FFmpegError):  # a notice is not worth the clip
            self._check_finished(given)

    def close(self) -> None:
        self._others.close()
        with suppress(av.FFmpegError):
            self._output.close()

    def _add_tracks(self) -> None:
        clip, encoding = self._clip, self._coding.encoding
        assert encoding
        self._video = self._output.add_stream(encoding.encoder.library, clip.rate, time_base=clip.time_base)
        self._coding.set_up(self._video.codec_context)
        tags.copy_labels(clip.video, self._video)
        if self._needs_display_size:
            self._video.metadata["title"] = self._video.metadata.get("title", "") + matroska.ROOM
        if (matrix := clip.first.side_data.get("DISPLAYMATRIX")) is not None:
            self._video.set_display_matrix(struct.unpack("9i", bytes(matrix)))
        for stream in clip.container.streams:
            place, notices = len(self._output.streams), len(self.notices)
            if stream is not clip.video and (
                carrier := add_track(self._output, self._container, clip, stream, self._notice)
            ):
                self._carriers[stream.index] = carrier
                self._places |= {stream.index: place} if len(self.notices) == notices else {}
        tags.copy_tags_and_chapters(clip.container, self._output, clip.origin, clip.stop)
        timed = [each for each in (self._output, *self._output.streams) if clip.origin and "timecode" in each.metadata]
        for each in timed:
            del each.metadata["timecode"]
            self._notice("the time code is left out, since it is that of the clip's first frame")

    def _carry_until(self, time: float) -> None:
        """The packets of the other tracks, in the file's order. Some seconds on, none of the stretch can follow."""
        clip, is_last = self._clip, time >= self._clip.stop
        while packet := self._other or next(self._others, None):
            due = float((packet.dts or packet.pts or 0) * (packet.time_base or 0))
            sets_pace = packet.stream.type == "audio" or not clip.container.streams.audio  # text may be stored early
            if (due > time + 60) if is_last else (due > time and sets_pace):
                self._other = packet
                return
            self._other = None
            if not clip.is_cut or cut_to_stretch(packet, clip.origin, clip.stop):
                self._carry(packet.stream.index, packet)

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        try:
            for carried in self._carriers[index](packet) if index in self._carriers else ():
                self._output.mux(carried)
        except MemoryError:
            raise
        except av.FFmpegError as error:
            damage = f"track {index} of {self._clip.source} is damaged: {error.strerror}"
            raise PnenError(f"cannot write {self._name}: {damage}") from error

    def _add_spatial_boxes(self) -> None:
        clip = self._clip
        if not (isinstance(clip.source, Path) and clip.container.format.name.startswith("mov")):
            return
        with clip.source.open("rb") as file:
            found = mp4.spatial_boxes(file)
        held = {} if self._container.is_matroska else {i: self._places[i] for i in found.keys() & self._places.keys()}
        if held:
            mp4.add_spatial_boxes(self._file, {place: found[index] for index, place in held.items()})
        for stream in clip.container.streams.audio:
            if stream.index in found.keys() - held.keys():
                self._notice(f"{name_of(stream)} is no longer marked as ambisonic")

    def _check_finished(self, given: dict[str, str]) -> None:
        """Muxers and encoders drop tags and side data in silence, so only the finished file can tell."""
        doubted = side_data_losses(self._clip.first)
        if not (given or doubted):
            return
        self._file.seek(0)
        with av.open(
            self._file, "r", container_options={"probesize": "32", "analyzeduration": "1"}, **RAW_TAGS
        ) as file:
            if lost := tags.missing_from(file, given):
                self._notice(
                    f"{self._container.name} has no place for these tags, which are left out: {', '.join(lost)}"
                )
            if doubted and (first := next(file.decode(video=0), None)):
                self.disproved = side_data_losses(first)
