"""Video files, through PyAV: every frame is processed, and the rest of the clip is carried over."""

from typing import TYPE_CHECKING

from ..lazy import lazy_exports
from .containers import EXTENSIONS, require_pyav
from .progress import FrameBar

if TYPE_CHECKING:
    from .pipeline import process_video

__all__ = ["EXTENSIONS", "FrameBar", "process_video", "require_pyav"]

_find = lazy_exports(__name__, process_video=".pipeline")


def __getattr__(name: str) -> object:
    if name in __all__:
        require_pyav()
    return _find(name)
