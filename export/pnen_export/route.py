"""A way from a source to graphs. `layered.py` is through our own layers, and `plain` keeps the graph that there is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from onnx import ModelProto
from torch import Tensor

from pnen_calibration.samples import Samples
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.manifest import Manifest
from pnen_runtime.exports.spec import ModelSpec
from pnen_training.data.tasks import Task

from .gate import Outcome
from .request import Request
from .staging import Stage

FADED_CONTEXT = 64
"""No context makes the tiles of a model that reads the whole image exact. This much hides the seams in the detail."""


@dataclass(frozen=True, eq=False)
class Draft:
    """A graph that is ready to be written."""

    precision: str
    model: Callable[[GraphHeader], ModelProto]
    bytes_per_pixel: Mapping[str, int]
    """On `cpu`, `cuda` and `tensorrt`."""
    kernels: bool = False


@dataclass(frozen=True)
class Drafts:
    graphs: Mapping[str, Draft]
    """By the key of `NAME<key>.onnx`. One draft may serve several keys."""
    simulated: Mapping[str, float]
    """Each precision's worst PSNR in simulation; with a key after its name, on that graph."""
    about: Mapping[str, Any] = field(default_factory=dict)


class Route(Protocol):
    @property
    def scale(self) -> int: ...

    @property
    def known_fastest(self) -> bool:
        """Whether the usual order of the variants holds without a measurement."""

    def padded(self, batch: Tensor) -> Tensor:
        """As the graphs pad it."""

    def describe(self, task: Task, context: int | None) -> ModelSpec: ...

    def draft(
        self, request: Request, spec: ModelSpec, samples: Samples, extremes: Samples, limits: Mapping[str, float]
    ) -> Drafts:
        """Overflow is judged on the `extremes` too, whatever the user's `samples` are like."""

    def explain(self, outcome: Outcome, manifest: Manifest, staged: Stage) -> str:
        """Why a variant failed the gate."""
