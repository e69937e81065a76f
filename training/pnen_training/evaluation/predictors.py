"""Running a PyTorch network on NumPy images."""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.tiles import run_tiled

from ..data.tasks import Task
from ..models.base import Model
from ..models.memory import MemoryUNet
from .authors_method import Predictor, by_patches

MAX_PIXELS = 2_000_000
CONTEXT = 256
"""Every public test image runs whole. Larger ones run in tiles, with far more context than an export finds it needs."""


@torch.no_grad()
def run_batch(model: nn.Module, batch: NDArray[np.float32]) -> NDArray[np.float32]:
    """N×C×H×W, on the model's device."""
    tensor = torch.from_numpy(batch.copy()).to(next(model.parameters()).device, memory_format=torch.channels_last)
    return model(tensor).float().cpu().numpy()


def run_model(model: nn.Module, image: NDArray[np.float32]) -> NDArray[np.float32]:
    """H×W×C, all at once."""
    return run_batch(model, image.transpose(2, 0, 1)[None])[0].transpose(1, 2, 0)


@torch.no_grad()
def run_clip(model: Model, frames: Iterable[NDArray[np.float32]]) -> Iterator[NDArray[np.float32]]:
    """H×W×C frames in order, each all at once. A model with memory uses it."""
    state = None
    for frame in frames:
        if not isinstance(model, MemoryUNet):
            yield run_model(model, frame)
            continue
        image = torch.tensor(frame, device=model.entry.weight.device).permute(2, 0, 1)[None]
        result, state = model.advance(image, state)
        yield result[0].permute(1, 2, 0).cpu().numpy()


def whole_spec(model: Model, task: Task | None = None) -> ModelSpec:
    """The model's description, with ample context in place of a measured one."""
    align, config = model.tile_alignment, model.config
    geometry = align, align * math.ceil(CONTEXT / align)
    name, strengths = (task.name, task.strength) if task else ("", None)
    return ModelSpec(name, config.channels, config.scale, model.scope, *geometry, strength=strengths)


def predictor(model: Model, scope: str, task: Task | None = None, strength: float = 1.0) -> Predictor:
    """Takes grey and colour as the runtime does. `scope` is `window`, `global` or `patches`."""
    config = model.config

    def whole(image: NDArray[np.float32]) -> NDArray[np.float32]:
        model.set_scope("window" if scope == "window" else "global")
        spec = whole_spec(model, task)
        return run_tiled(partial(run_batch, model), spec, image, MAX_PIXELS, strength=strength)

    if scope != "patches":
        return whole
    return partial(by_patches, whole, scale=config.scale, enlargement=model.enlargement)
