"""Telling a clip from other files by its content. Most files are ruled out without loading PyAV."""

from contextlib import suppress
from pathlib import Path

from ..errors import PnenError
from .containers import EXTENSIONS, require_pyav
from .signatures import HEAD_BYTES, starts_like_clip

_SURE = {*EXTENSIONS, ".avi", ".mpg", ".mpeg", ".m2ts", ".flv", ".wmv", ".ogv", ".3gp", ".vob", ".m2v"}
"""A file of such a name is a clip, or else a broken one."""
_TYPESCRIPT_TOO = {".ts", ".mts"}
_LIKELY = {".mxf", ".mod", ".tod", ".dat", ".vro", ".m2t", ".m2p", ".m1v", ".mpv", ".mpe", ".trp", ".wtv", ".asf"}
_LIKELY |= {".qt", ".3g2", ".f4v", ".divx", ".ogg", ".ogm", ".rm", ".rmvb", ".dv", ".dif", ".dav", ".gxf", ".nut"}
_LIKELY |= {".ivf", ".obu", ".264", ".265", ".266", ".h263", ".h264", ".h265", ".avc", ".hevc", ".vvc", ".vc1"}


def is_named_as_clip(path: Path) -> bool:
    return path.suffix.lower() in _SURE | _TYPESCRIPT_TOO


def has_clip_extension(path: Path) -> bool:
    """Whether clips have its suffix, though other files may too."""
    return is_named_as_clip(path) or path.suffix.lower() in _LIKELY


def is_clip(path: Path) -> bool:
    """For a file that is no picture. Its name counts only where its content says nothing."""
    head, suffix = b"", path.suffix.lower()
    with suppress(OSError):
        if path.is_file():  # looking into a pipe would use up its start
            with path.open("rb") as file:
                head = file.read(HEAD_BYTES)
    if suffix in _SURE or (suffix in _TYPESCRIPT_TOO and (b"\0" in head or not head)):
        return True
    return starts_like_clip(head) and _has_moving_pictures(path)


def _has_moving_pictures(path: Path) -> bool:
    try:
        require_pyav()
        from .opening import moving_tracks, open_input

        with open_input(path, max_pixels=0) as container:
            return bool(moving_tracks(container))
    except PnenError:  # its job will say why it cannot be read
        return has_clip_extension(path)
