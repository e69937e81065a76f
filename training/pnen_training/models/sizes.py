"""What a network needs of an image's size, and the padding that gives it that."""

import math
from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class SizeRule:
    multiple: int = 1
    minimum: int = 1
    square: bool = False
    fixed: tuple[int, int] | None = None
    """The only height and width that the network takes."""
    mirrors: bool = False
    """The padding is the image's reflection as far as that goes, as spandrel's is. The rest repeats the last pixels."""

    def side(self, length: int) -> int:
        return math.ceil(max(length, self.minimum) / self.multiple) * self.multiple

    def size(self, height: int, width: int) -> tuple[int, int]:
        height, width = (max(height, width),) * 2 if self.square else (height, width)
        return self.fixed or (self.side(height), self.side(width))

    def padded(self, batch: Tensor) -> Tensor:
        """N×C×H×W, padded below and to the right. It is `batch` itself if that needs no padding."""
        height, width = batch.shape[2:]
        tall, wide = self.size(height, width)
        if self.mirrors and (tall, wide) != (height, width):
            batch = F.pad(batch, (0, min(wide - width, width - 1), 0, min(tall - height, height - 1)), "reflect")
        bottom, right = tall - batch.shape[2], wide - batch.shape[3]
        return F.pad(batch, (0, right, 0, bottom), "replicate") if bottom or right else batch
