"""Training hyper-parameters: the paper's, and a fast set for short runs."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .task_table import TASKS

log = logging.getLogger("pnen")

MOVE = 24
"""How far down and right a patch moves: an odd number of the block's pixels, so off the grid of each scale."""
MOVE_MARGIN = 32
"""The two are not compared this near to where one of them ends."""


@dataclass(frozen=True)
class Recipe:
    name: str
    """`paper`: Adam, halved on a plateau down to a fifth. `fast`: Muon, with warm-up and a linear decay to zero."""
    steps: int
    lr: float
    batch: int
    """Patches a step, on each process."""
    patch: int
    """Side of a patch in output pixels."""
    exit_weight: float
    """Weight of each intermediate prediction in the loss."""
    early_share: float = 0.0
    """Share of the steps that make up the cheaper first stage; see `at`."""
    gradient_weight: float = 0.0
    """Weight of the L1 error of neighbouring pixels' differences, which makes flat regions flat."""
    flat_share: float = 0.0
    """Share of patches that are one plain colour, which photos never show."""
    flat_weight: float = 0.0
    """Weight of their L1 error. The squared error all but ignores a cast of a few grey levels."""
    grey_share: float = 0.0
    """Share of patches turned grey, so that a colour model also serves grey images."""
    decay: float = 0.2
    """Muon's steps never shrink with the gradient, so without decay the weights grow until attention saturates."""
    early_patch: int = 0
    """Side of a patch in the first stage, whose steps then see as many pixels as the later ones. 0: see `at`."""
    each_patch: bool = False
    """Take the root of each patch's loss rather than of the batch's, so that hard patches do not drown easy ones."""
    mirrors: bool = True
    """Flip and turn patches. L0 ties each pixel to those right of it and below, so only a transpose is exact for it."""
    recolour_share: float = 0.0
    """Share of patches with their channels shuffled, half of them as negatives."""
    strengths: tuple[float, float] = (1.0, 1.0)
    """Half of the patches are at other strengths in this range."""
    stronger_share: float = 0.0
    """Share of patches that teach the strengths above 1, for a task whose stretch has a `lesson`."""
    most_trimmed: int = 0
    """Some batches lose up to this many rows and columns, so that the model meets the padding that most images get."""
    candidates: int = 1
    """A patch is the most detailed of this many from its image, since sky and blur teach an enlarger nothing."""
    drawn_share: float = 0.0
    """Share of patches that are made-up text and line art."""
    halftone_share: float = 0.0
    """Share of patches that are dithered. A denoiser that has met none ruins them, and magnifies FP16's rounding."""
    chroma_weight: float = 1.0
    """Weight of the error in colour, against that in brightness. What JPEG loses of the colour would drown the rest."""
    blotch_weight: float = 0.0
    """Weight of the patterns that a result has where its target is flat. The squared error all but ignores them.

    Without it, `l0` leaves colour blotches and a plaid at high strengths. It costs about 0.1 dB.
    """
    moved_weight: float = 0.0
    """Weight of the squared change in the result when a patch moves against the block's windows.

    Without it, a region's tint in `l0` changes by 2 grey levels as a photo moves, and tiles need twice the context. It
    costs a few tenths of a dB.
    """
    backbone_rate: float = 1.0
    """The share of `lr` for all but the blocks that were added to a trained network. 0 freezes it."""
    flicker_weight: float = 0.0
    """Weight of the squared change of the error from frame to frame, for a model with memory."""
    trim_step: int = 1
    """What a batch loses is a multiple of this. On a GPU, each size takes a graph of its own."""
    minutes: float = 0.0
    """The schedule follows the clock for this long, in place of `steps`."""
    lr_follows_steps: bool = False
    """`lr` was chosen for `steps`, and is lowered if the minutes turn out to hold more."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "strengths", tuple(self.strengths))

    def rate(self, step: int, progress: float) -> float:
        """That of the fast recipe. `progress` is the share of the run that is done."""
        steps = (step / progress if progress else self.steps) if self.minutes else self.steps
        peak = self.lr * (min(1, self.steps / steps) ** 0.25 if self.lr_follows_steps else 1)
        return peak * min((step + 1) / min(100, steps / 20 + 1), 1, (1 - progress) / 0.7)

    def moves(self, step: int) -> bool:
        """Whether the inputs of this step end with a moved copy of the first, which has no target."""
        return self.moved_weight > 0 and step % 2 == 1 and self.patch > 2 * (MOVE + MOVE_MARGIN)

    def at(self, progress: float) -> "Recipe":
        """The first stage takes more and smaller patches and few flat ones: context only pays later."""
        if progress >= self.early_share:
            return self
        flat_share = min(self.flat_share, 0.02)
        patch = min(self.early_patch, self.patch) or self.patch * 4 // 7
        batch = round(self.batch * (self.patch / patch) ** 2) if self.early_patch else 2 * self.batch
        return replace(self, batch=batch, patch=patch, flat_share=flat_share, flat_weight=0.0)


def stored_recipe(stored: Mapping[str, Any]) -> Recipe:
    """The recipe in a checkpoint's history. Format 2 has three more fields, for a stage that no run takes."""
    if stored.get("polish_steps"):
        log.warning("this run was to end by polishing flat patches, and goes on without; a new unet-pnb needs none")
    return Recipe(**{key: stored[key] for key in stored.keys() - {"corner_weight", "polish_steps", "vivid"}})


def default_recipe(name: str, task: str, fold: int, steps: int | None) -> Recipe:
    """The recipe for a model whose feature pixels are `fold` output pixels wide."""
    if name == "paper":
        return Recipe(name, steps=steps or 200_000, lr=5e-4, batch=8, patch=96 * fold, exit_weight=1.0)
    steps = steps or 3000
    return Recipe(
        name,
        steps=steps,
        lr=2e-3 * min(1, 750 / steps) ** 0.25,  # a long run does better, and is safer, with a lower peak
        batch=2,
        patch=max(96, 56 * fold),  # 56 feature pixels are exactly 2×2 of the small preset's windows
        exit_weight=0.1,
        early_share=0.6,
        **TASKS[task].recipe,
    )


def unet_recipe(task: str, fold: int, grid: int, steps: int | None) -> Recipe:
    """The fast recipe for a U, which pads a patch to a multiple of `grid` output pixels.

    Many small patches teach more than one large one, and a larger batch spreads the fixed cost of a step.
    """
    recipe = default_recipe("fast", task, fold, steps)
    padded_to, grid = grid, grid * -(-32 * fold // grid)
    lr = 2.4e-3 * min(1, 1500 / recipe.steps) ** 0.25
    # An L1 term on flat patches would pull a hundred times as hard as a photo does, and never fade.
    recipe = replace(recipe, lr=lr, batch=4, patch=2 * grid, early_patch=grid, early_share=0.3, flat_weight=0.0)
    changes = dict(TASKS[task].unet_recipe)
    if changes.pop("large_patches", False):  # a filter flattens whole regions, so a patch holds a whole window
        changes |= {"patch": 4 * grid, "batch": 2}
    if changes.pop("trims", False):  # padding repeats the last row, whose noise or detail then looks like stripes
        changes["most_trimmed"] = (padded_to if TASKS[task].remembers else grid) - 1  # a flow needs room
    return replace(recipe, **changes)


def for_gpu(recipe: Recipe, factor: int) -> Recipe:
    """The fast recipe with `factor` times the batch, whose steadier gradient bears a higher rate."""
    step = max(1, recipe.most_trimmed // 3)
    return replace(recipe, batch=recipe.batch * factor, lr=recipe.lr * factor**0.25, trim_step=step)


def foreign_recipe(task: str, scale: int, steps: int | None) -> Recipe:
    """The fast recipe for someone else's network, of which nothing is known."""
    recipe = default_recipe("fast", task, scale, steps)
    return replace(recipe, batch=4, patch=max(64, 32 * scale), early_share=0.0, flat_share=0.0, flat_weight=0.0)
