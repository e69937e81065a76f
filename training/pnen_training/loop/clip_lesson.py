"""Running clips, as the lesson of a model with memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pnen_runtime.exports.spec import state_planes

from ..data.batches import Patches
from ..data.clips import GROUPS, Clip, Clips, frame_at
from ..data.noise import Pixels
from ..data.pairs import Pair
from ..evaluation.predictors import run_clip
from ..models.base import Model
from ..models.layers import pad_to_multiple
from ..models.memory import MemoryUNet
from ..recipe import Recipe
from .graphs import Tensors
from .lessons import PatchLesson
from .loss import flicker, training_loss

VALIDATION_FRAMES, CLIPS_A_PICTURE = 10, 2


def _size_of(group: int, recipe: Recipe) -> tuple[int, int]:
    """Most groups are trimmed. A model that has met no padding builds up errors there from frame to frame."""
    most = min(recipe.most_trimmed, recipe.patch // 2)
    rows, columns = group % 2 * group, group // 2 % 2 * (GROUPS - group)
    return recipe.patch - most * rows // GROUPS, recipe.patch - most * columns // GROUPS


class ClipLesson(PatchLesson):
    """Each step advances one group of clips by a frame. No gradient goes into the past."""

    model: MemoryUNet

    def __init__(self, model: MemoryUNet, patches: Patches, dtype: torch.dtype) -> None:
        super().__init__(model, patches, dtype)
        self.clips: list[dict[int, Clip]] = [{} for _ in range(GROUPS)]
        recipe = patches.recipe
        shape = GROUPS, recipe.batch, state_planes(model.config.channels), recipe.patch, recipe.patch
        self.states = torch.zeros(shape, dtype=torch.float16, device=self.device)

    def drawing(self, recipe: Recipe, rank: int, first_step: int) -> Callable[[int], dict[int, Clip]]:
        return partial(Clips(self.patches).starting, rank=rank, first_step=first_step)

    def inputs(self, step: int, drawn: dict[int, Clip]) -> Tensors:
        clips, rows = self.clips[step % GROUPS], []
        clips |= {place: Clip(*PatchLesson.inputs(self, step, clip)) for place, clip in drawn.items()}
        for place, clip in sorted(clips.items()):
            frame = frame_at(step, place, len(clips))[1]
            before = clip.target[frame - 1] if frame else torch.full_like(clip.target[0], -1)  # a cut has no flicker
            rows.append((clip.source[frame], clip.target[frame], before, clip.remembers[frame]))
        *images, remembers = map(torch.stack, zip(*rows, strict=True))
        images.append(self.states[step % GROUPS] * remembers[:, None, None, None])
        height, width = _size_of(step % GROUPS, self.patches.recipe)
        return tuple(image[..., :height, :width].contiguous(memory_format=torch.channels_last) for image in images)

    def loss(self, recipe: Recipe, *inputs: Tensor) -> Tensors:
        source, target, last_target, state = inputs
        channels, height, width = source.shape[1:]
        frame, padded = (pad_to_multiple(x, self.model.multiple) for x in (source, state))
        flow = self.model.flow(frame, padded[:, :channels])
        with self.autocast():
            following = self.model.next_state(frame, padded, flow)[..., :height, :width]
        result, last_error = following[:, :channels], state[:, :channels] - last_target
        unsteady = flicker(result - target, last_error, target, last_target, flow[..., :height, :width])
        remembers = state[:, -1, 0, 0] > 0
        return training_loss([result], target, recipe, recipe.flicker_weight * remembers * unsteady), following.detach()

    def keep(self, step: int, *results: Tensor) -> None:
        height, width = results[0].shape[2:]
        self.states[step % GROUPS, ..., :height, :width].copy_(results[0])

    def state(self) -> dict[str, Tensor]:
        return {"clip_states": self.states}

    def samples(self, pairs: list[Pair]) -> list[tuple[Pixels, Pixels]]:
        """Short clips, each with its frames one below the other."""
        clips = Clips(replace(self.patches, pairs=pairs))
        samples = []
        for seed in range(CLIPS_A_PICTURE * len(pairs)):
            height, width = _size_of(seed % GROUPS, self.patches.recipe)
            film = clips.film(np.random.default_rng(seed), VALIDATION_FRAMES)
            noisy, clean = (np.concatenate(list(frames[:, :height, :width])) for frames in film)
            samples.append((noisy, clean))
        return samples

    def predict(self, model: Model, source: Pixels) -> Pixels:
        return np.concatenate(list(run_clip(model, np.split(source, VALIDATION_FRAMES))))
