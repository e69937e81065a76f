"""Running clips, for a model with memory. Like a batch of patches, each depends only on the seed, step and rank."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnen_runtime.pixels.conversion import with_channels

from . import footage
from .batches import Patches, as_batch
from .noise import Pixels
from .scenes import scene

FRAMES = 20
GROUPS = 8
"""Steps take turns among this many batches of clips, so that no two steps in a row see the same pictures."""
CUT_SHARE = 0.7
"""Of the clips hold a cut, across which the damage stays the same."""
JOINED_SHARE = 0.25
"""Of the clips start with the memory of the one before. The rest start afresh."""
STILLS_SHARE = 0.1
"""Of the clips are unrelated pictures, which each start afresh."""


class Clip(NamedTuple):
    source: Tensor
    """T×C×H×W"""
    target: Tensor
    remembers: Tensor
    """T: 1 where a frame gets the state that the one before left, else 0."""


def frame_at(step: int, place: int, batch: int) -> tuple[int, int]:
    """Which clip a place in the batch has reached, and which frame of it. Places are spread over a clip's length."""
    turn, group = divmod(step, GROUPS)
    return divmod(turn + (place * GROUPS + group) * FRAMES // (batch * GROUPS), FRAMES)


@dataclass(frozen=True)
class Clips:
    patches: Patches

    def starting(self, step: int, rank: int, first_step: int) -> dict[int, Clip]:
        """The clips that this step is the first to need since `first_step`, by their place in the batch."""
        batch, clips = self.patches.recipe.batch, {}
        for place in range(batch):
            number, frame = frame_at(step, place, batch)
            if frame == 0 or step < first_step + GROUPS:
                clips[place] = self.draw(np.random.default_rng([self.patches.seed, step % GROUPS, rank, place, number]))
        return clips

    def draw(self, rng: np.random.Generator) -> Clip:
        recipe = self.patches.recipe
        if rng.random() < STILLS_SHARE:
            stronger, halftones = (share / STILLS_SHARE for share in (recipe.stronger_share, recipe.halftone_share))
            stills = replace(recipe, stronger_share=stronger, halftone_share=halftones)
            sources, targets = zip(*(self.patches.draw(rng, stills) for _ in range(FRAMES)), strict=True)
            return Clip(as_batch(sources), as_batch(targets), torch.zeros(FRAMES))
        source, target = (as_batch(list(frames)) for frames in self.film(rng, FRAMES))
        remembers = torch.ones(FRAMES)
        remembers[0] = rng.random() < JOINED_SHARE
        return Clip(source, target, remembers)

    def film(self, rng: np.random.Generator, frames: int) -> tuple[Pixels, Pixels]:
        """A damaged clip and its clean one, T×H×W×C."""
        recipe = self.patches.recipe
        stills = [pair.target for pair in self.patches.pairs]
        lengths = (cut := int(rng.integers(2, frames - 1)), frames - cut) if rng.random() < CUT_SHARE else (frames,)
        clean = np.concatenate([scene(stills, length, recipe.patch, rng) for length in lengths])
        shape = clean.shape
        if rng.random() < recipe.grey_share:
            clean = np.stack([with_channels(frame, 1) for frame in clean])
        noisy = footage.unknown(clean, self.patches.task.options["sigma"], rng)
        return np.broadcast_to(noisy, shape), np.broadcast_to(clean, shape)
