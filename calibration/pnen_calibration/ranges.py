"""How large the values in each layer get on the samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from pnen_runtime.errors import PnenError

from .layers import LayerGraph
from .samples import Trial
from .simulation import simulate

PERCENTILE = 99.99


@dataclass(frozen=True)
class Range:
    """Of absolute values: the largest of any sample."""

    peak: float = 0.0
    percentile: float = 0.0
    """Only measured where a convolution reads the layer."""


def measure_ranges(graph: LayerGraph, trials: Mapping[str, Trial]) -> dict[str, Range]:
    """The range of each layer, and of each attention layer's scores as `NAME.scores`."""
    ranges: dict[str, Range] = {}
    quantizable = {layer.inputs[0] for layer in graph.layers.values() if layer.learned}

    def observe(name: str, values: Tensor) -> None:
        sizes, earlier = values.abs(), ranges.get(name, Range())
        if not (peak := sizes.max()).isfinite():
            raise PnenError(f"layer {name} gives NaN or infinite values even in FP32")
        percentile = float(np.percentile(sizes.numpy(), PERCENTILE)) if name in quantizable else 0.0
        ranges[name] = Range(max(earlier.peak, float(peak)), max(earlier.percentile, percentile))

    for trial in trials.values():
        trial.result(partial(simulate, graph, observe=observe))
    return ranges
