"""Train variants of the U on L0 smoothing, each for the same CPU time, and print a Markdown table of their scores.

Each run's weights and validation scores stay in --runs, so a study can stop and go on. Choose by validation, on whole
pictures held out of --data. Give --test only once the choice is made.
"""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import click
import numpy as np
import torch

import pnen_export
import pnen_runtime
from pnen_bench.race import sized
from pnen_calibration.samples import photo
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from pnen_training.data.batches import Patches
from pnen_training.data.folders import list_sources
from pnen_training.data.pairs import Pair, load_pairs
from pnen_training.data.tasks import Task
from pnen_training.devices import Team, fastest_dtype, tune_process
from pnen_training.evaluation.predictors import predictor
from pnen_training.loop.kernels import fast_kernels
from pnen_training.loop.learner import Learner
from pnen_training.loop.lessons import PatchLesson
from pnen_training.loop.request import Request
from pnen_training.loop.run import Run, prepare
from pnen_training.models.base import Model
from pnen_training.models.block import BlockConfig
from pnen_training.models.presets import build_model
from pnen_training.models.unet import UNet, UNetConfig

CPU = torch.device("cpu")
TASK = Task("l0")
STRENGTHS = (1.0, 4.0)
TRIAL_STEPS = 30
ROUNDS = 7
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)

BODY = cast(UNetConfig, build_model("unet-pnb", units=(1, 1, 2)).config)
BLOCK = cast(BlockConfig, BODY.block)
FOURTH_LEVEL = {"widths": (48, 64, 80), "units": (1, 1, 2, 2)}


@dataclass(frozen=True)
class Variant:
    """What differs from `BODY`, and from `BLOCK`, which is None for no block."""

    body: dict[str, Any] = field(default_factory=dict)
    block: dict[str, Any] | None = field(default_factory=dict)

    def build(self) -> UNet:
        return UNet(replace(BODY, block=None if self.block is None else replace(BLOCK, **self.block), **self.body))


WINDOW_16 = {"scales": (1, 2, 4), "window": 16, "window_stride": 8}
VARIANTS = {
    "none": Variant(block=None),
    "fourth-level": Variant(FOURTH_LEVEL, block=None),
    "features-only": Variant({"colour": False}, WINDOW_16),
    "colour": Variant(),
}


@contextmanager
def training(variant: Variant, run: Run, steps: int, seed: int) -> Iterator[tuple[UNet, Callable[[int], None]]]:
    """A fresh model, and a function that takes the step of a given number."""
    torch.manual_seed(seed)
    model = variant.build().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    recipe, dtype = replace(run.recipe, steps=steps), fastest_dtype(CPU)
    learner = Learner(PatchLesson(model, Patches(run.training, TASK, recipe, seed), dtype), recipe, Team(CPU))

    def take(step: int) -> None:
        stage = recipe.at(step / steps)
        learner.take(step, step / steps, stage, learner.lesson.drawing(stage, 0, 0)(step))

    with fast_kernels(model, dtype):
        yield model, take


def relative_time(variant: Variant, run: Run) -> float:
    """Of a run of `variant`, against one without a block. They take turns, so that a busy machine slows both alike."""

    def seconds(take: Callable[[int], None], step: int) -> float:
        start = time.process_time()
        take(step)
        return time.process_time() - start

    with (
        training(variant, run, TRIAL_STEPS, 0) as (_, ours),
        training(VARIANTS["none"], run, TRIAL_STEPS, 0) as (_, base),
    ):
        for step in (0, TRIAL_STEPS - 1):  # the first step of each shape builds its kernels
            ours(step)
            base(step)
        times = np.sum([(seconds(ours, step), seconds(base, step)) for step in range(TRIAL_STEPS)], axis=0)
    return float(times[0] / times[1])


def scores(model: Model, pairs: list[Pair]) -> list[float]:
    """PSNR at each of `STRENGTHS`."""

    def at(strength: float) -> float:
        predict = predictor(model.eval(), "window", TASK, strength)
        return statistics.fmean(
            psnr(predict(to_float(pair.input)).clip(0, 1), to_float(TASK.at(strength).pair(pair.input)[1]))
            for pair in pairs
        )

    with fast_kernels(model, torch.float32):
        return [at(strength) for strength in STRENGTHS]


def speeds(paths: dict[str, Path]) -> dict[str, float]:
    """Each checkpoint's export against the first one's, on one thread at 1080p. They take turns."""
    frame = sized(photo(TASK, 3), 1080, 1920)
    with tempfile.TemporaryDirectory() as folder:
        exports = {name: pnen_export.export(path, f"{folder}/", builder="none") for name, path in paths.items()}
        engines = {name: pnen_runtime.load(export, threads=1) for name, export in exports.items()}
    best = dict.fromkeys(engines, math.inf)
    for name in [*engines] * ROUNDS:
        start = time.process_time()
        engines[name](frame)
        best[name] = min(best[name], time.process_time() - start)
    return {name: next(iter(best.values())) / seconds for name, seconds in best.items()}


def trained(variant: Variant, run: Run, seed: int) -> Checkpoint:
    steps = run.recipe.steps if variant == VARIANTS["none"] else round(run.recipe.steps / relative_time(variant, run))
    with training(variant, run, steps, seed) as (model, take):
        for step in range(steps):
            take(step)
    return Checkpoint(model, TASK, {"step": steps, "scores": scores(model, run.validation)})


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(VARIANTS)))
@click.option("--data", required=True, multiple=True, type=FOLDER)
@click.option("--runs", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--test", type=FOLDER)
@click.option(
    "--steps", "budget", type=click.IntRange(1), default=1400, help="Each run takes as long as these without a block."
)
@click.option("--speed", is_flag=True, help="Also time each variant's export against the first variant's.")
@click.option("--seed", "seeds", multiple=True, type=int, default=(0, 1))
def study(
    names: Sequence[str],
    data: tuple[Path, ...],
    runs: Path,
    test: Path | None,
    budget: int,
    seeds: Sequence[int],
    speed: bool,
) -> None:
    torch.set_num_threads(1)
    tune_process()
    recipe = {"steps": budget, "strengths": STRENGTHS, "blotch_weight": 0.0, "moved_weight": 0.0}  # PSNR alone counts
    run = prepare(Request("l0", data, runs / "unused.pt", model_options={"arch": "unet-pnb"}, recipe_options=recipe))
    tests = list(load_pairs(TASK, list_sources(TASK, test), 3)) if test else []
    sets = ["validation", "test"] if test else ["validation"]
    heads = ["variant", "steps", *(f"{name}, strength {strength:g}" for name in sets for strength in STRENGTHS)]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for name in names or VARIANTS:
        steps, results = [], []
        for seed in seeds:
            if not (path := runs / f"{name}-{budget}-seed{seed}.pt").exists():
                write_checkpoint(path, trained(VARIANTS[name], run, seed))
            done = read_checkpoint(path)
            steps.append(done.history["step"])
            results.append(done.history["scores"] + (scores(done.model, tests) if tests else []))
        columns = (", ".join(f"{value:.2f}" for value in column) for column in zip(*results, strict=True))
        print(f"| `{name}` | {statistics.fmean(steps):,.0f} | {' | '.join(columns)} |", flush=True)
    if speed:
        firsts = {name: runs / f"{name}-{budget}-seed{seeds[0]}.pt" for name in names or VARIANTS}
        print("\nspeed:", ", ".join(f"{name} {ratio:.2f}×" for name, ratio in speeds(firsts).items()))


if __name__ == "__main__":
    study()
