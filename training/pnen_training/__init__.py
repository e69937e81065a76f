"""Models, tasks, training and evaluation. The names in `__all__` are the public interface."""

from typing import TYPE_CHECKING

from pnen_runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from .checkpoint import load_checkpoint, save_checkpoint
    from .interface import train
    from .models.added import add_block
    from .models.block import PyramidNonLocalBlock
    from .models.presets import build_model

__all__ = ["PyramidNonLocalBlock", "add_block", "build_model", "load_checkpoint", "save_checkpoint", "train"]

__getattr__ = lazy_exports(
    __name__,
    PyramidNonLocalBlock=".models.block",
    add_block=".models.added",
    build_model=".models.presets",
    load_checkpoint=".checkpoint",
    save_checkpoint=".checkpoint",
    train=".interface",
)
