"""What a run feeds its model, and scores it by."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnen_runtime.pixels.conversion import to_float

from ..data.batches import Patches
from ..data.noise import Pixels
from ..data.pairs import Pair
from ..evaluation.predictors import run_model
from ..models.base import Model
from ..models.memory import MemoryUNet
from ..recipe import Recipe
from .graphs import Tensors
from .loss import training_loss

LONGEST = 1024
"""Validation takes pictures whole, since crops hide what a long reach gains. Beyond this many output pixels a side, it
takes the middle."""


class PatchLesson:
    def __init__(self, model: Model, patches: Patches, dtype: torch.dtype) -> None:
        self.model, self.patches, self.dtype = model, patches, dtype
        self.device = next(model.parameters()).device

    def autocast(self) -> torch.autocast:
        """Without the cache of cast weights, which a CUDA graph could not refresh."""
        return torch.autocast(self.device.type, self.dtype, self.dtype != torch.float32, cache_enabled=False)

    def drawing(self, recipe: Recipe, rank: int, first_step: int) -> Callable[[int], Any]:
        """Makes the part of a step's input that another process can make ahead."""
        return partial(replace(self.patches, recipe=recipe).batch, rank=rank)

    def inputs(self, step: int, drawn: Any) -> Tensors:
        return tuple(tensor.to(self.device, non_blocking=True) for tensor in drawn)

    def loss(self, recipe: Recipe, *inputs: Tensor) -> Tensors:
        """The loss, and then what `keep` takes."""
        source, target = inputs
        with self.autocast():
            outputs = self.model.outputs(source)
        return (training_loss(outputs, target, recipe),)

    def keep(self, step: int, *results: Tensor) -> None:
        pass

    def state(self) -> dict[str, Tensor]:
        """What a resumed run must fill in again."""
        return {}

    def samples(self, pairs: list[Pair]) -> list[tuple[Pixels, Pixels]]:
        """Inputs and targets for validation, the same in every run."""
        samples = []
        for index, pair in enumerate(pairs):
            size, scale = LONGEST // pair.scale, pair.scale
            y, x = (max(0, length - size) // 2 for length in pair.input.shape[:2])
            source = to_float(pair.input[y : y + size, x : x + size])
            target = to_float(pair.target[y * scale : (y + size) * scale, x * scale : (x + size) * scale])
            samples.append((self.patches.task.spoil(source, target, np.random.default_rng(index)), target))
        return samples

    def predict(self, model: Model, source: Pixels) -> Pixels:
        return run_model(model, source)


def lesson_for(model: Model, patches: Patches, dtype: torch.dtype) -> PatchLesson:
    if not isinstance(model, MemoryUNet):
        return PatchLesson(model, patches, dtype)
    from .clip_lesson import ClipLesson  # only this needs PyAV

    return ClipLesson(model, patches, dtype)
