"""The table of lowerings, and what each is given."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..memory import Memory
from ..origins import numbered
from ..steps import TracedSteps


@dataclass(frozen=True)
class Context:
    steps: TracedSteps
    memory: Memory

    def map(self, x: Tensor) -> str:
        """The step that gives `x`, which is one image."""
        name = self.memory.read(x)
        if x.dim() == 4 and len(x) != 1:
            raise self.steps.refusal(
                "works on a batch that was made of parts of one image; for a grey model, give channels=1"
            )
        return name

    def planes(self, x: Tensor, size: tuple[int, int]) -> Tensor:
        """As 1×C×H×W, a tensor with channels along its last axis, and a map of that size or no map before them."""
        if x.dim() == 0:
            return x
        return x.view(1, *((1, 1) if x.numel() == x.shape[-1] else size), x.shape[-1]).permute(0, 3, 1, 2)

    def channels_last(self, step: str, like: Sequence[int]) -> Tensor:
        """The origins of a tensor that holds the result of `step`, with the first axes of `like` and then channels."""
        channels = self.steps[step].channels
        return numbered(self.steps, step, (channels, math.prod(like[:-1]))).T.reshape(*like[:-1], channels)

    def constant(self, value: Tensor) -> Tensor:
        self.memory.check(value)
        if self.memory.follows(value):
            raise self.steps.refusal("has weights that depend on the image")
        return value.detach().float().clone(memory_format=torch.contiguous_format)

    def operands(self, *values: Any) -> list[str | Tensor]:
        """What is combined pixel by pixel: each as a step, or as a constant with one value or one a channel."""
        tensors = [torch.as_tensor(value) for value in values]
        return [self._operand(x, np.broadcast_shapes(*(x.shape for x in tensors))) for x in tensors]

    def _operand(self, x: Tensor, shape: Sequence[int]) -> str | Tensor:
        if self.memory.follows(x):
            x = x.view(1, 1) if x.dim() < 2 else x
            if all(length == 1 or not step for length, step in zip(x.shape[-2:], x.stride()[-2:], strict=True)):
                x, shape = x[..., :1, :1], (*shape[:-2], 1, 1)  # one pixel for all, as pooling gives
            one_plane = x.shape[-2:] == shape[-2:] and x.shape[:-2].numel() == 1
            return self.memory.read(x if one_plane or x.shape == shape else x.expand(*shape))
        if x.numel() == 1:
            return x.double().reshape(1)
        planes = x.expand(*shape).reshape(-1, shape[-2] * shape[-1])
        if (planes != planes[:, :1]).any():
            raise self.steps.refusal(
                "uses a constant that differs from pixel to pixel, so it fits one size or place only"
            )
        return planes[:, 0].double()

    def both_axes(self, values: Sequence[int], what: str) -> int:
        if values[0] != values[-1]:
            raise self.steps.refusal(f"has the {what} {tuple(values)}, which must be the same on both axes")
        return values[0]


Lowering = Callable[..., str | Tensor]
"""Takes a `Context` and the operation's arguments, adds steps, and returns the name of the result or its origins."""

LOWERINGS: dict[str, Lowering] = {}


AnyLowering = TypeVar("AnyLowering", bound=Lowering)


def lowers(*names: str) -> Callable[[AnyLowering], AnyLowering]:
    def register(lowering: AnyLowering) -> AnyLowering:
        LOWERINGS.update(dict.fromkeys(names, lowering))
        return lowering

    return register
