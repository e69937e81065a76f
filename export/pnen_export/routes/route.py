"""A way from a source to graphs. `layered.py` is through our own layers, and `plain` keeps the graph that there is."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pnen_calibration.samples import Samples
from pnen_runtime.exports.manifest import Manifest
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.tiles import Network
from pnen_training.data.tasks import Task
from pnen_training.models.sizes import SizeRule

from ..checking.gate import Outcome
from ..package.staging import Stage
from ..package.variants import Drafts
from ..request import Request

FADED_CONTEXT = 64
"""No context makes the tiles of a model that reads the whole image exact. This much hides the seams in the detail."""
FURTHEST = 256
"""A network that reaches further may still count as seamless, if the pixels beyond have next to no part."""


class Evidence(NamedTuple):
    """What precisions are chosen on."""

    samples: Samples
    extremes: Samples
    """Overflow is judged on these too, whatever the user's `samples` are like."""
    reference: Network


class Route(Protocol):
    @property
    def channels(self) -> int: ...

    @property
    def scale(self) -> int: ...

    @property
    def known_fastest(self) -> bool:
        """Whether the usual order of the variants holds without a measurement."""

    @property
    def sizes(self) -> SizeRule:
        """How the graphs pad an image."""

    def run(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        """H×W×C to sH×sW×C, in FP32."""

    def describe(self, task: Task, context: int | None) -> ModelSpec: ...

    def draft(self, request: Request, spec: ModelSpec, evidence: Evidence, limits: Mapping[str, float]) -> Drafts: ...

    def explain(self, outcome: Outcome, manifest: Manifest, staged: Stage) -> str:
        """Why a variant failed the gate."""
