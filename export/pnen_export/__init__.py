"""ONNX graphs, TensorRT plans and the accuracy gate. Its interface is `export` and its commands."""

from typing import TYPE_CHECKING

from pnen_runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from .interface import export

__all__ = ["export"]

__getattr__ = lazy_exports(__name__, export=".interface")
