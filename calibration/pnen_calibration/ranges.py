"""How large the values in each layer get on the samples, cached by the weights and the images."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from pnen_runtime.atomic import atomic_write
from pnen_runtime.cache import cache_folder
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.typed_json import from_json
from pnen_runtime.version import __version__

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
    path = cache_folder() / "ranges" / f"{_fingerprint(graph, trials)}.json"
    with suppress(OSError, ValueError, AttributeError):  # absent or damaged: measure again
        cached = {name: from_json(Range, value, name) for name, value in json.loads(path.read_bytes()).items()}
        if cached.keys() >= graph.layers.keys():
            return cached

    ranges: dict[str, Range] = {}
    quantizable = {layer.inputs[0] for layer in graph.layers.values() if layer.learned}

    def observe(name: str, values: Tensor) -> None:
        sizes, earlier = values.abs(), ranges.get(name, Range())
        if not (peak := sizes.max()).isfinite():
            raise PnenError(f"layer {name} gives NaN or infinite values even in FP32")
        percentile = float(np.percentile(sizes.numpy(), PERCENTILE)) if name in quantizable else 0.0
        ranges[name] = Range(max(earlier.peak, float(peak)), max(earlier.percentile, percentile))

    for trial in trials.values():
        simulate(graph, trial.image, observe=observe)
    with suppress(PnenError), atomic_write(path) as file:  # a cache that cannot be written only costs time
        file.write(json.dumps({name: asdict(found) for name, found in ranges.items()}).encode())
    return ranges


def _fingerprint(graph: LayerGraph, trials: Mapping[str, Trial]) -> str:
    digest = hashlib.sha256(repr((__version__, graph.multiple, graph.least)).encode())
    for layer in graph.layers.values():
        digest.update(repr((layer.name, layer.op, layer.inputs, layer.size)).encode())
        for option in layer.options.values():
            digest.update(option.numpy().tobytes() if torch.is_tensor(option) else repr(option).encode())
    for trial in trials.values():
        digest.update(repr(trial.image.shape).encode() + trial.image.tobytes())
    return digest.hexdigest()[:32]
