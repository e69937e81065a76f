"""How each of PyTorch's basic (ATen) operations becomes steps.

Modules, functions, methods and in-place forms all come down to these, so each is written once.
"""

from . import pointwise, spatial, statistics
from .table import LOWERINGS, Context

__all__ = ["LOWERINGS", "Context", "pointwise", "spatial", "statistics"]
