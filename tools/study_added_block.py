"""Repeat the paper's Table IV on a published grey denoiser, and print a Markdown table.

Each variant adds the pyramid block to --backbone, or as many parameters in convolutions, and takes the same steps on
the same patches. Weights and scores stay in --runs, so a study can stop and go on; give each backbone, sigma and --data
its own. Choose by validation, on pictures held out of --data. Give --test only once the choice is made.
"""

import io
import math
import re
import statistics
from ast import literal_eval
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor, nn

from pnen_runtime.atomic import atomic_write
from pnen_runtime.pixels.conversion import to_float
from pnen_training.data.batches import Patches
from pnen_training.data.folders import list_sources
from pnen_training.data.pairs import Pair, load_pairs
from pnen_training.devices import fastest_dtype, tune_process
from pnen_training.evaluation.predictors import run_model
from pnen_training.evaluation.scoring import score
from pnen_training.loop.kernels import fast_kernels
from pnen_training.loop.loss import training_loss
from pnen_training.loop.optimizers import new_optimizer
from pnen_training.loop.request import Request
from pnen_training.loop.run import CONVERGED_RATE, Run, prepare
from pnen_training.models.added import NAME, add_block, added_blocks
from pnen_training.models.added_block import AddedBlock
from pnen_training.models.base import Model
from pnen_training.models.layers import RELU_GAIN, conv
from pnen_training.recipe import foreign_recipe

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


class Convolutions(nn.Module):
    """The control: a residual unit with as many parameters as `block`. At first it too changes nothing."""

    def __init__(self, block: AddedBlock) -> None:
        super().__init__()
        channels = block.project.out_channels
        width = round(count(block) / (2 * 9 * channels))
        self.first, self.second = conv(channels, width, gain=RELU_GAIN), conv(width, channels, gain=0)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu())


@dataclass(frozen=True)
class Variant:
    """Written KIND[+unfrozen][@LAYER,LAYER][~KEYWORD=VALUE]..., with the keywords of `add_block`.

    KIND is `block` or `convolutions`.
    """

    kind: str
    unfrozen: bool
    after: tuple[str, ...]
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "Variant":
        head, *settings = text.split("~")
        parts = re.fullmatch(r"(block|convolutions)(\+unfrozen)?(?:@(.+))?", head)
        try:
            options = {key: literal_eval(value) for key, value in (setting.split("=") for setting in settings)}
        except (ValueError, SyntaxError):
            parts = None
        if not parts:
            raise click.BadParameter(f"{text!r} is no variant. {cls.__doc__}")
        return cls(parts[1], bool(parts[2]), tuple(parts[3].split(",")) if parts[3] else (), options)

    def build(self, backbone: Model) -> Model:
        model = add_block(backbone, self.after, **self.options)
        for after, block in added_blocks(model).items():
            if self.kind != "block":
                model.get_submodule(f"network.{after}").add_module(NAME, Convolutions(block))
        return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def count(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())


def train(model: Model, run: Run, unfrozen: bool, seed: int) -> None:
    """With the recipe and rates of `pnen-train`, which itself knows no addition but the block."""
    recipe, dtype = run.recipe, fastest_dtype(torch.device("cpu"))
    optimizers = []
    for added, rate in [(False, CONVERGED_RATE)] * unfrozen + [(True, 1.0)]:
        for name, weight in model.named_parameters():
            weight.requires_grad_((NAME in name) == added)
        optimizers.append(new_optimizer(model, replace(recipe, lr=recipe.lr * rate), dtype))
    if unfrozen:
        model.requires_grad_()
    patches = Patches(run.training, run.start.task, recipe, seed)
    with fast_kernels(model.train(unfrozen), dtype):
        for step in range(recipe.steps):
            source, target = patches.batch(step, rank=0)
            with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
                outputs = model.outputs(source)
            model.zero_grad()
            training_loss(outputs, target, recipe).backward()
            for optimizer in optimizers:
                optimizer.schedule(step, step / recipe.steps)
                optimizer.step()


def mean_psnr(model: Model, run: Run, pairs: list[Pair]) -> float:
    scores = []
    with fast_kernels(model.eval(), torch.float32):
        for index, pair in enumerate(pairs):
            noisy = run.start.task.add_noise(clean := to_float(pair.target), np.random.default_rng(index))
            scores.append(score(run_model(model, noisy), clean, 1).psnr)
    return statistics.fmean(scores)


def kept_psnr(model: Model, run: Run, pairs: list[Pair], path: Path) -> float:
    """Urban100 takes as long to score as a short run to train, so each score is kept in `path`."""
    if not path.exists():
        psnr = mean_psnr(model, run, pairs)
        with atomic_write(path) as file:
            file.write(f"{psnr}\n".encode())
    return float(path.read_text())


def trained(name: str, run: Run, seed: int, path: Path) -> Model:
    torch.manual_seed(seed)
    variant = Variant.parse(name)
    model = variant.build(run.start.model)
    if path.exists():
        model.load_state_dict(torch.load(path))
    else:
        train(model, run, variant.unfrozen, seed)
        torch.save(model.state_dict(), saved := io.BytesIO())
        with atomic_write(path) as file:
            file.write(saved.getvalue())
    return model


@click.command(help=f"{__doc__}\nA VARIANT is {(Variant.__doc__ or '').removeprefix('Written ')}")
@click.argument("names", nargs=-1, required=True, metavar="VARIANT...")
@click.option("--backbone", required=True, type=click.Path(exists=True, dir_okay=False))
@click.option("--sigma", type=click.FloatRange(0, math.inf, min_open=True), default=25.0)
@click.option("--data", required=True, multiple=True, type=FOLDER)
@click.option("--runs", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--test", "tests", multiple=True, type=FOLDER)
@click.option("--steps", type=click.IntRange(1), default=3000)
@click.option("--seed", "seeds", multiple=True, type=int, default=(0, 1))
def study(
    names: Sequence[str],
    backbone: str,
    sigma: float,
    data: tuple[Path, ...],
    runs: Path,
    tests: Sequence[Path],
    steps: int,
    seeds: Sequence[int],
) -> None:
    for name in names:  # a typing error shows now, not in an hour
        Variant.parse(name)
    torch.set_num_threads(1)
    tune_process()
    run = prepare(Request("denoise", data, runs / "unused.pt", task_options={"sigma": sigma}, init=backbone))
    run = replace(run, recipe=replace(foreign_recipe("denoise", 1, steps), decay=0.0))
    task, start = run.start.task, run.start.model
    sets = {"validation": run.validation}
    sets |= {test.name: list(load_pairs(task, list_sources(task, test), start.config.channels)) for test in tests}

    def row(name: str, models: dict[str, Model]) -> None:
        """`models` go by the stems of their files."""
        columns = (
            ", ".join(f"{kept_psnr(m, run, pairs, runs / f'{stem}.{title}.txt'):.3f}" for stem, m in models.items())
            for title, pairs in sets.items()
        )
        print(f"| {name} | {count(next(iter(models.values()))) - count(start):,} | {' | '.join(columns)} |", flush=True)

    print(f"| variant | parameters added | {' | '.join(sets)} |\n{'|---' * (2 + len(sets))}|")
    row("the backbone", {"backbone": start})
    for name in names:
        stems = {seed: f"{name}-{steps}x{run.recipe.batch}x{run.recipe.patch}-seed{seed}" for seed in seeds}
        row(f"`{name}`", {stem: trained(name, run, seed, runs / f"{stem}.pt") for seed, stem in stems.items()})


if __name__ == "__main__":
    study()
