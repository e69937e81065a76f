"""What surrounds a network that has another range of pixels, or gives less than it is given, in PyTorch and in ONNX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ...graphs.builder import Builder
from .pixel_ranges import UNIT, Range


@dataclass(frozen=True)
class Framing:
    border: int = 0
    """The image's last pixels are repeated this far on each side, for a network without padding."""
    spare: int = 0
    """Its result is then this much too large on each side."""
    takes: Range = UNIT
    gives: Range = UNIT

    def __call__(self, network: Callable[..., Any], image: Tensor) -> Tensor:
        (low, high), (black, white), spare = self.takes, self.gives, self.spare
        image = F.pad(image, (self.border,) * 4, "replicate") if self.border else image
        result = (network(image * (high - low) + low) - black) / (white - black)
        return result[:, :, spare:-spare, spare:-spare] if spare else result

    def before(self, b: Builder, x: str) -> str:
        low, high = self.takes
        x = b.op("Pad", x, b.ints(*[0, 0, self.border, self.border] * 2), mode="edge") if self.border else x
        return b.op("Add", b.op("Mul", x, b.constant(high - low, np.float32)), b.constant(low, np.float32))

    def after(self, b: Builder, y: str) -> str:
        black, white = self.gives
        y = b.op("Div", b.op("Sub", y, b.constant(black, np.float32)), b.constant(white - black, np.float32))
        return (
            b.op("Slice", y, b.ints(*[self.spare] * 2), b.ints(*[-self.spare] * 2), b.ints(2, 3)) if self.spare else y
        )
