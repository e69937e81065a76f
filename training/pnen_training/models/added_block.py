"""The pyramid block as it is added to a trained network. It is ours, not the paper's.

The network already knows what its features mean, so the block starts as non-local means on them: a place counts for
more the nearer its features are to a pixel's, and the result is the mean of such places less the pixel's own.
"""

import math
from dataclasses import asdict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .block import PyramidNonLocalBlock
from .exact import drop_biases

FIRST_SPREAD = 0.25
"""The first sharpness is that of features with this standard deviation."""


class AddedBlock(PyramidNonLocalBlock):
    """At first it changes nothing, and its keys are the query's, on means of the map.

    `spread` is the features' standard deviation. Without `by_distance`, the block follows the paper's equations.
    """

    def __init__(self, channels: int, spread: float = FIRST_SPREAD, by_distance: bool = False, **options: Any) -> None:
        super().__init__(channels, (int(by_distance), 0), **options)
        self.by_distance = by_distance
        drop_biases(self.halve, self.value, self.project)  # so that a U stays exact on plain colour
        if by_distance:
            first = 2 * math.log(FIRST_SPREAD / spread)
            self.log_sharpness = nn.Parameter(torch.full((len(self.config.scales),), first))
        with torch.no_grad():
            self.project.weight.zero_()
            for weight in self.halve.parameters():
                weight.copy_(torch.eye(channels)[:, :, None, None] / 4)
            matching = nn.init.orthogonal_(torch.empty(self.config.key_width - by_distance, channels))[:, :, None, None]
            for layer in _convolutions(self.query, self.key):
                layer.weight.copy_(matching / layer.weight[0, 0].numel())
                nn.init.zeros_(layer.get_parameter("bias"))

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that build it again."""
        return asdict(self.config) | {"by_distance": self.by_distance}

    def enhancement(self, features: Tensor) -> Tensor:
        if not self.by_distance:
            return super().enhancement(features)
        queries, keys, values = self.embed(features)
        # The value of a place whose features are all this pixel's.
        own = F.conv2d(features, torch.cat([v.weight.sum((2, 3), keepdim=True) for v in _convolutions(self.value)]))
        # A score is a small difference of large products, so 16 bits would not do for training.
        with torch.autocast(features.device.type, enabled=False):
            dtype = self.log_sharpness.dtype
            queries = [F.pad(query.to(dtype), (0, 0, 0, 0, 0, 1), value=1.0) for query in queries]
            for level, key in enumerate(key.to(dtype) for key in keys):
                # With the query's 1, this scores −‖query − key‖²/2, and a term that softmax ignores.
                likeness = torch.cat([key, -0.5 * (key * key).sum(1, keepdim=True)], 1)
                keys[level] = self.log_sharpness[level].exp() * likeness
            return self.attention(queries, keys, [value.to(dtype) for value in values]) - own


def _convolutions(*modules: nn.Module) -> list[nn.Conv2d]:
    return [layer for module in modules for layer in module.modules() if isinstance(layer, nn.Conv2d)]
