"""Run exported models on any image, without PyTorch. The names in `__all__` are the public interface."""

from typing import TYPE_CHECKING

from .errors import Cancelled, PnenError
from .lazy import lazy_exports
from .version import __version__

if TYPE_CHECKING:
    from .engine import Clip, Engine, load
    from .frame import Frame

__all__ = ["Cancelled", "Clip", "Engine", "Frame", "PnenError", "__version__", "load"]

__getattr__ = lazy_exports(__name__, Clip=".engine", Engine=".engine", load=".engine", Frame=".frame")
