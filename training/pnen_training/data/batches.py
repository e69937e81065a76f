"""Batches of augmented patches. A batch depends only on the seed, the step and the rank, so a run resumes exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from pnen_runtime.pixels.conversion import to_float, with_channels

from ..choices import STRENGTHS
from ..recipe import MOVE, Recipe
from .drawings import drawing, halftone
from .pairs import Pair
from .tasks import Task

TRIMMED_SHARE = 0.15
"""Of the batches, for each axis, where the recipe trims."""


def as_batch(images: Sequence[NDArray[np.float32]]) -> Tensor:
    """H×W×C images as one channels-last N×C×H×W tensor."""
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2)


def _place(image: NDArray[Any], size: int, candidates: int, rng: np.random.Generator) -> tuple[int, int]:
    """The top left corner of the most detailed of some random patches."""

    def detail(corner: tuple[int, int]) -> float:
        patch = to_float(image[corner[0] : corner[0] + size, corner[1] : corner[1] + size])
        return sum(float(np.square(np.diff(patch, 2, axis)).sum()) for axis in (0, 1))

    rows, columns = (length - size + 1 for length in image.shape[:2])
    corners = [(int(rng.integers(rows)), int(rng.integers(columns))) for _ in range(candidates)]
    return max(corners, key=detail) if candidates > 1 else corners[0]


@dataclass(frozen=True)
class Patches:
    pairs: Sequence[Pair]
    task: Task
    recipe: Recipe
    """Of one stage; see `Recipe.at`."""
    seed: int

    def batch(self, step: int, rank: int) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([self.seed, step, rank])
        recipe = self.recipe
        inputs, targets = zip(*(self.draw(rng, recipe) for _ in range(recipe.batch)), strict=True)
        source, target = as_batch(inputs), as_batch(targets)
        if recipe.moves(step):
            moved = F.pad(source[:1, :, MOVE:, MOVE:], (0, MOVE, 0, MOVE), "reflect")
            source = torch.cat([source, moved]).contiguous(memory_format=torch.channels_last)
        scale, side = target.shape[2] // source.shape[2], source.shape[2]
        most = min(recipe.most_trimmed // scale, side // 2)
        trims = range(0, most + 1, -(-recipe.trim_step // scale))
        height, width = (side - trims[rng.integers(len(trims))] * (rng.random() < TRIMMED_SHARE) for _ in range(2))
        return source[:, :, :height, :width], target[:, :, : height * scale, : width * scale]

    def draw(self, rng: np.random.Generator, recipe: Recipe) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        pair = self.pairs[int(rng.integers(len(self.pairs)))]
        size, channels = max(2, recipe.patch // pair.scale), pair.input.shape[2]
        y, x = _place(pair.input, size, recipe.candidates, rng)
        turns, mirror = int(rng.integers(4)), int(rng.choice((1, -1)))
        if not recipe.mirrors:  # as it is, or transposed
            turns, mirror = (0, 1) if mirror == 1 else (3, -1)
        source, target = (
            np.rot90(to_float(image[y * s : (y + size) * s, x * s : (x + size) * s]), turns)[:, ::mirror]
            for image, s in ((pair.input, 1), (pair.target, pair.scale))
        )
        if recipe.recolour_share and rng.random() < recipe.recolour_share:
            order, negative = rng.permutation(channels), rng.random() < 0.5
            source, target = (1 - image[..., order] if negative else image[..., order] for image in (source, target))
        if recipe.drawn_share and rng.random() < recipe.drawn_share:
            source, target = self.task.pair(drawing(size * pair.scale, channels, rng))
        if recipe.halftone_share and rng.random() < recipe.halftone_share:
            source, target = self.task.pair(halftone(size * pair.scale, channels, rng))
        if rng.random() < recipe.flat_share:
            colour = rng.uniform(-0.2, 1.2, int(rng.choice((1, channels)))).clip(0, 1)  # often pure black or white
            source, target = np.full_like(source, colour), np.full_like(target, colour)
        if rng.random() < recipe.grey_share:
            source, target = with_channels(source, 1), with_channels(target, 1)
        if recipe.stronger_share and rng.random() < recipe.stronger_share:
            (source, target), strength = self.task.stronger(target, rng), STRENGTHS[1]
        else:
            source, strength = self.task.at(pair.strength).spoil(source, target, rng), pair.strength
        if (stretch := self.task.strength) and (gain := stretch.gain(strength)) != 1:
            source, target = (np.add((image - 0.5) * gain, 0.5, dtype=np.float32) for image in (source, target))
        return with_channels(source, channels), with_channels(target, channels)
