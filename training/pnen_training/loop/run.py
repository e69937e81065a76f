"""Setting up a training run: its data split, and a model that is new, fine-tuned or resumed."""

import logging
import statistics
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from pnen_runtime.errors import PnenError

from ..checkpoint import Checkpoint, read_checkpoint
from ..data.folders import list_sources
from ..data.pairs import Pair, at_strengths, find_scale, load_pairs, report_trimmed
from ..data.tasks import Task
from ..models.network import Network
from ..models.presets import as_in_format_2, build_model
from ..models.unet import UNetConfig
from .recipe import Recipe, default_recipe, stored_recipe, unet_recipe

log = logging.getLogger("pnen")

MIN_PATCH = 16
MAX_VALIDATION_IMAGES = 16


@dataclass(frozen=True)
class Request:
    """What the user asked for. The dictionaries hold only what was given, so the rest can come from a checkpoint."""

    task: str
    data: tuple[Path, ...]
    output: Path
    targets: Path | None = None
    task_options: dict[str, float] = field(default_factory=dict)
    model_options: dict[str, Any] = field(default_factory=dict)
    recipe_options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    init: str | None = None
    resume: bool = False
    overwrite: bool = False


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


def prepare(request: Request) -> Run:
    """Check the request and load its data. Raises ValueError for options that do not go together."""
    resumed = _resumed(request)
    earlier = resumed or (read_checkpoint(request.init) if request.init else None)
    inherited = earlier.task.options if earlier and earlier.task.name == request.task else {}
    task = Task(request.task, {**inherited, **request.task_options})
    sources = [source for folder in request.data for source in list_sources(task, folder, request.targets)]
    seed = request.seed if request.seed is not None else resumed.history["seed"] if resumed else 0
    torch.manual_seed(seed)

    if resumed:
        _check_same_run(request, task, resumed)
        start = resumed
    elif earlier:
        if request.model_options:
            raise ValueError(f"--init takes the model as it is; leave out --{next(iter(request.model_options))}")
        start = Checkpoint(_at_scale(earlier.model, task.scale), task, {"init": Path(request.init or "").name})
    else:
        options: dict[str, Any] = {"channels": task.usual_channels, **request.model_options}
        start = Checkpoint(build_model(scale=find_scale(task, sources), **options), task)

    config = start.model.config
    if task.name != "pairs" and task.scale != config.scale:
        raise PnenError(f"{request.init} enlarges by {config.scale}, and task {task} by {task.scale}")
    pairs = list(load_pairs(task, sources, config.channels))
    report_trimmed([pair.path for pair in pairs if pair.trimmed])
    for pair in pairs:
        if pair.scale != config.scale:
            raise PnenError(f"the target of {pair.path} is {pair.scale} times its size; the model's is {config.scale}")

    recipe = _recipe(request, start, pairs, knows_task=earlier is not None and earlier.task == task != Task("pairs"))
    if tuple(recipe.strengths) != (1, 1) and (not task.strength or task.strength.mixes):
        raise ValueError(f"task {task.name} cannot be trained for other strengths; leave out --strengths")
    pairs = _large_enough(pairs, recipe.patch, request.data)
    training, validation = _split(pairs)
    training = training + at_strengths(task, training, *recipe.strengths)
    return Run(
        start,
        recipe,
        seed,
        training,
        validation,
        request.output,
        tuple(folder.resolve().name for folder in request.data),
    )


def _at_scale(model: Network, scale: int) -> Network:
    """A model that enlarges at its very end keeps its body for another scale, and gets new exits."""
    if 1 in (scale, model.config.scale) or scale == model.config.scale or not model.reads_input:
        return model
    other = type(model)(replace(model.config, scale=scale, fold=scale))
    shapes = {name: tensor.shape for name, tensor in other.state_dict().items()}
    other.load_state_dict({k: v for k, v in model.state_dict().items() if v.shape == shapes.get(k)}, strict=False)
    return other


def _resumed(request: Request) -> Checkpoint | None:
    output = request.output
    if output.is_dir():
        raise PnenError(f"{output} is a folder; give the checkpoint a file name")
    if not output.exists():
        if request.resume:
            log.info("%s does not exist yet, so the run starts at step 0", output)
        return None
    if not request.resume:
        if not request.overwrite:
            raise PnenError(f"{output} exists: continue it with --resume, or replace it with --overwrite")
        return None
    checkpoint = read_checkpoint(output)
    if checkpoint.resume is None:
        raise PnenError(f"{output} holds weights but no training state: start from it with --init and another -o")
    return checkpoint


def _check_same_run(request: Request, task: Task, resumed: Checkpoint) -> None:
    if task != resumed.task:
        raise PnenError(f"{request.output} was trained for {resumed.task}, not {task}")
    if request.recipe_options.get("name") not in (None, resumed.history["recipe"]["name"]):
        raise PnenError(f"{request.output} was started with --recipe {resumed.history['recipe']['name']}")
    config = resumed.model.config
    if request.model_options:
        options: dict[str, Any] = {"channels": config.channels, **request.model_options}
        asked = build_model(scale=config.scale, **options).config
        if isinstance(asked, UNetConfig) and isinstance(config, UNetConfig) and not config.exact:
            asked = as_in_format_2(asked)  # which is what the same options gave when the run began
        if asked != config:
            raise PnenError(f"{request.output} holds another model: repeat all its model options, or give none")


def _recipe(request: Request, start: Checkpoint, pairs: list[Pair], knows_task: bool) -> Recipe:
    given, config = request.recipe_options, start.model.config
    if start.resume:
        recipe = stored_recipe(start.history["recipe"])
    else:
        name = given.get("name", "fast" if config.normalize else "paper")
        recipe = default_recipe(name, start.task.name, config.fold, given.get("steps"))
        if name == "fast" and isinstance(config, UNetConfig):
            recipe = unet_recipe(start.task.name, config.fold, start.model.multiple * config.scale, given.get("steps"))
            if config.exact:
                recipe = replace(recipe, flat_share=0.0)
            if knows_task:  # small patches would only teach it to do without context
                recipe = replace(recipe, early_share=0.0)
        if request.init and name == "fast":  # the full rate would undo what the weights know
            recipe = replace(recipe, lr=recipe.lr / 3)
        if pairs:  # a folder of small images gets small patches, rather than a refusal
            typical = statistics.median_low(min(pair.target.shape[:2]) for pair in pairs)
            recipe = replace(recipe, patch=min(recipe.patch, max(typical, 2 * MIN_PATCH)))
    recipe = replace(recipe, **given)
    if recipe.patch < MIN_PATCH:
        raise ValueError(f"--patch must be {MIN_PATCH} or more")
    return replace(recipe, patch=recipe.patch // config.scale * config.scale)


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


def _split(pairs: list[Pair]) -> tuple[list[Pair], list[Pair]]:
    """Hold out every n-th image by name, whatever the seed, so that runs can be compared."""
    if len(pairs) == 1:
        log.warning("there is only one image, so validation uses the training image")
        return pairs, pairs
    every = max(20, -(-len(pairs) // MAX_VALIDATION_IMAGES))
    return [pair for index, pair in enumerate(pairs) if index % every], pairs[::every]
