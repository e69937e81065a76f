"""The pyramid block, carrying the image's colours beside the features. It is ours, not the paper's.

A smoothing filter gives a whole region its mean colour, which features alone do not hold. With colours in the query,
the keys and the values, the block is also a learned bilateral filter: it gives the mean colour of similar places, less
a pixel's own.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .block import AlignedBlock
from .network import CONTRAST

FIRST_SHARPNESS = 4.0
"""With it, a place that is 32 grey levels away in one channel starts with 0.6 of the weight of an equal one."""


class ColourBlock(AlignedBlock):
    """Of `key_width`, the colours take `colours` + 1 channels, and of `value_width`, `colours`."""

    def __init__(self, channels: int, colours: int, **options: Any) -> None:
        super().__init__(channels, (colours + 1, colours), **options)
        self.log_sharpness = nn.Parameter(torch.zeros(len(self.config.scales)))

    def forward(self, features: Tensor, image: Tensor) -> Tensor:  # type: ignore[override]
        """`image` is in [0, 1], at the size of `features`."""
        colours = (image - 0.5) * CONTRAST
        queries, keys, values = self.embed(features)
        # A score is a small difference of large products, so 16 bits would not do for training.
        with torch.autocast(features.device.type, enabled=False):
            own = F.pad(colours, (0, 0, 0, 0, 0, 1), value=1.0)
            queries = [torch.cat([query, own], 1) for query in queries]
            for level, scale in enumerate(self.config.scales):
                theirs = F.avg_pool2d(colours, scale) if scale > 1 else colours
                # With `own`, this scores −‖colours − theirs‖²/2, and a term that softmax ignores.
                likeness = torch.cat([theirs, -0.5 * (theirs * theirs).sum(1, keepdim=True)], 1)
                sharpness = FIRST_SHARPNESS * self.log_sharpness[level].exp()
                keys[level] = torch.cat([keys[level], sharpness * likeness], 1)
                values[level] = torch.cat([values[level], theirs], 1)
            mine = F.pad(colours, (0, 0, 0, 0, self.config.value_width - colours.shape[1], 0))
            enhanced = self.attention(queries, keys, values) - torch.cat([mine] * len(values), 1)
        return features + self.project(enhanced)
