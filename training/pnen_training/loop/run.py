"""Setting up a training run: its model, its recipe, and its data split."""

import logging
import statistics
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic

from ..checkpoint import Checkpoint
from ..data.folders import list_sources
from ..data.pairs import Pair, at_strengths, find_scale, held_out, load_pairs, report_trimmed
from ..data.tasks import Task
from ..devices import Team, batch_factor
from ..evaluation.predictors import run_model
from ..models.added import added_blocks
from ..models.network import Network
from ..models.unet import UNet
from ..recipe import Recipe, default_recipe, for_gpu, foreign_recipe, stored_recipe, unet_recipe
from ..task_table import TASKS
from .request import Request
from .start import find_earlier, starting_point

log = logging.getLogger("pnen")

MIN_PATCH = 16
TRIED = 256
"""This much of a picture shows whether a module has been trained."""
FINE_TUNING_RATE = 1 / 3
"""Of the usual rate, which would undo what the weights know."""
CONVERGED_RATE = 0.02
"""The same for someone else's trained network, whose weights are of no size that our recipe was made for."""


@dataclass(frozen=True)
class Run:
    start: Checkpoint
    """Its `resume` is None for a run that starts at step 0."""
    recipe: Recipe
    seed: int
    training: list[Pair]
    validation: list[Pair]
    output: Path
    folders: tuple[str, ...]
    """The names of the data's."""
    began: float


def prepare(request: Request, team: Team | None = None) -> Run:
    """Check the request and load its data. Raises ValueError for options that do not go together."""
    earlier = find_earlier(request)
    inherited = earlier.task.options if earlier and earlier.task.name == request.task else {}
    if earlier and "scale" in Task(request.task).options and earlier.model.config.scale > 1:
        inherited = {**inherited, "scale": earlier.model.config.scale}
    task = Task(request.task, {**inherited, **request.task_options})
    if earlier and task.kind.reads_targets and not request.taught and earlier.task.strength:
        task = replace(task, strength_from=earlier.task.strength_from or earlier.task.name)
    taught, folders = request.taught, () if request.taught else request.data
    listed = [source for folder in folders for source in list_sources(task, folder, request.targets)]
    sources = list({source[0].resolve(): source for source in listed}.values())  # twice would leak into validation
    seed = request.seed if request.seed is not None else earlier.history["seed"] if earlier and earlier.resume else 0
    torch.manual_seed(seed)
    start = starting_point(request, earlier, task, taught.training[0].scale if taught else find_scale(task, sources))
    start.history |= taught.history if taught else {}

    config = start.model.config
    if not task.kind.reads_targets and task.scale != config.scale:
        raise PnenError(f"{start.history.get('init')} enlarges by {config.scale}, and task {task} by {task.scale}")
    share = team.share_out if team and task.kind.teacher else None  # any other target is cheaper to read than to send
    pairs = taught.training if taught else list(load_pairs(task, sources, config.channels, share))
    if taught and (channels := pairs[0].input.shape[2]) != config.channels:
        raise PnenError(f"the teacher takes {channels} channels, and the student {config.channels}")
    report_trimmed([pair.path for pair in pairs if pair.trimmed])
    for pair in pairs:
        if pair.scale != config.scale:
            raise PnenError(f"the target of {pair.path} is {pair.scale} times its size; the model's is {config.scale}")
    if pairs and not task.restores and all(np.array_equal(to_float(p.input), to_float(p.target)) for p in pairs):
        raise PnenError(
            f"each target is the same picture as its input, as for {pairs[0].path}: there is nothing to learn"
        )

    knows_task = earlier is not None and earlier.task == task and not task.kind.reads_targets
    if request.module is not None and pairs:  # it does not say what it has learnt
        knows_task = _beats_doing_nothing(start, pairs[0])
    recipe = _recipe(request, start, pairs, knows_task, team.device if team else torch.device("cpu"))
    if recipe.strengths != (1, 1) and (not task.kind.stretch or task.kind.stretch.mixes):
        raise ValueError(f"task {task.name} cannot be trained for other strengths; leave out --strengths")
    pairs = _large_enough(pairs, recipe.patch, request.data)
    training, validation = (pairs, taught.validation) if taught else held_out(pairs)
    training = training + at_strengths(task, training, *recipe.strengths, share)
    return Run(
        start,
        recipe,
        seed,
        training,
        validation,
        request.output,
        tuple(folder.resolve().name for folder in request.data),
        request.began,
    )


def _beats_doing_nothing(start: Checkpoint, pair: Pair) -> bool:
    target = to_float(pair.target[: TRIED * pair.scale, : TRIED * pair.scale])
    source = start.task.spoil(to_float(pair.input[:TRIED, :TRIED]), target, np.random.default_rng(0))
    return psnr(run_model(start.model.eval(), source), target) > psnr(bicubic(source, *target.shape[:2]), target) + 0.5


def _usual_recipe(request: Request, start: Checkpoint, knows_task: bool) -> Recipe:
    model, task, steps = start.model, start.task.name, request.recipe_options.get("steps")
    ours = model if isinstance(model, Network) else None
    name = request.recipe_options.get("name", "paper" if ours and not ours.config.normalize else "fast")
    if name == "fast" and isinstance(model, UNet):
        recipe = unet_recipe(task, model.config.fold, model.multiple * model.config.scale, steps)
        if model.config.exact:
            recipe = replace(recipe, flat_share=0.0)
        if knows_task:  # small patches would only teach it to do without context
            recipe = replace(recipe, early_share=0.0)
    elif name == "fast" and not ours:
        recipe = foreign_recipe(task, model.config.scale, steps)
    else:
        recipe = default_recipe(name, task, ours.config.fold if ours else model.config.scale, steps)

    if taught := start.task.strength_from:  # a second pass is soon forgotten without its share of the patches
        recipe = replace(recipe, stronger_share=TASKS[taught].recipe.get("stronger_share", 0.0))

    blocks = added_blocks(model)
    if request.freeze and not blocks:
        raise ValueError("--freeze leaves nothing to train: it keeps all but the blocks that --block pnb adds")
    rate = 1.0
    if name == "fast" and (request.init or knows_task):
        rate = FINE_TUNING_RATE if ours else CONVERGED_RATE
        recipe = recipe if ours else replace(recipe, decay=0.0)
    if blocks:  # they are new, and take the whole rate
        return replace(recipe, backbone_rate=0.0 if request.freeze else rate)
    return replace(recipe, lr=recipe.lr * rate)


def _recipe(request: Request, start: Checkpoint, pairs: list[Pair], knows_task: bool, device: torch.device) -> Recipe:
    given, config = request.recipe_options, start.model.config
    if start.resume:
        recipe = stored_recipe(start.history["recipe"])
    else:
        recipe = _usual_recipe(request, start, knows_task)
        if recipe.name == "fast" and device.type == "cuda":  # the memory that a foreign network needs is not known
            recipe = for_gpu(recipe, min(batch_factor(device), 8 if isinstance(start.model, Network) else 2))
        recipe = replace(recipe, lr_follows_steps="minutes" in given)
        if pairs:  # a folder of small images gets small patches, rather than a refusal
            typical = statistics.median_low(min(pair.target.shape[:2]) for pair in pairs)
            recipe = replace(recipe, patch=min(recipe.patch, max(typical, 2 * MIN_PATCH)))
    outdated: dict[str, Any] = {"minutes": 0.0} if "steps" in given else {}
    if given.keys() & {"steps", "lr"}:
        outdated["lr_follows_steps"] = False
    recipe = replace(recipe, **outdated, **given)
    if recipe.patch < MIN_PATCH:
        raise ValueError(f"--patch must be {MIN_PATCH} or more")
    grid = 2 if start.task.kind.remembers else config.scale  # 4:2:0 needs even sides
    return replace(recipe, patch=recipe.patch // grid * grid)


def _large_enough(pairs: list[Pair], patch: int, folders: tuple[Path, ...]) -> list[Pair]:
    kept = []
    for pair in pairs:
        height, width = pair.target.shape[:2]
        if min(height, width) < patch:
            log.warning("skipped: %s is %d×%d, smaller than a patch of %d×%d", pair.path, width, height, patch, patch)
        else:
            kept.append(pair)
    if not kept:
        raise PnenError(f"{' with '.join(map(str, folders))} holds no readable image of {patch}×{patch} or more")
    return kept
