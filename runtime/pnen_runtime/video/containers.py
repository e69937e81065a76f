"""The kinds of video file, and the encoders for what goes into each."""

from dataclasses import dataclass
from pathlib import Path

from ..errors import PnenError, first_line


@dataclass(frozen=True)
class Container:
    name: str
    muxer: str
    video: tuple[str, ...]
    """The first is for a clip whose own codec is none of these."""
    audio: str
    """For a track that cannot be copied, as is `subtitles`."""
    subtitles: str
    unplayable: tuple[str, ...] = ()
    """How the names of codecs begin that it holds, but that few players expect in it."""

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")


_MP4 = Container("MP4", "mp4", ("h264", "hevc", "av1", "vp9"), "aac", "mov_text", ("pcm_", "vorbis", "mp2"))
_BY_EXTENSION = {
    ".mp4": _MP4,
    ".m4v": _MP4,
    ".mov": Container("MOV", "mov", ("h264", "hevc", "prores"), "aac", "mov_text", ("vorbis",)),
    ".mkv": Container("MKV", "matroska", ("h264", "hevc", "av1", "ffv1", "vp9", "prores"), "aac", "ass"),
    ".webm": Container("WebM", "webm", ("vp9", "av1"), "libopus", "webvtt"),
}

Y4M = ".y4m"
"""Bare frames, which is also what a pipe carries."""
EXTENSIONS = (*_BY_EXTENSION, Y4M)

_OLDEST_PYAV = (18, 1)


def container_for(path: Path) -> Container | None:
    """None for Y4M."""
    if path.suffix.lower() not in EXTENSIONS:
        raise PnenError(f"cannot write {path}: a video's name must end in one of {', '.join(EXTENSIONS)}")
    return _BY_EXTENSION.get(path.suffix.lower())


def require_pyav() -> None:
    try:
        import av
    except ImportError as error:
        cause = "is not installed" if error.name == "av" else f"does not load ({first_line(error)})"
        raise PnenError(f"video needs PyAV, which {cause}: install pnen with the extra [video]") from error
    if tuple(map(int, av.__version__.split(".")[:2])) < _OLDEST_PYAV:
        raise PnenError(f"PyAV {av.__version__} is too old for video: install pnen with the extra [video]")
