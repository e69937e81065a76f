"""Train a U for σ = 50 with one variant of the block after another, each for the same CPU time, and score them.

Prints a Markdown row for each variant. Choose by validation, on images held out of --data, and never by --test.
"""

import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from numpy.typing import NDArray

from pnen_runtime.pixels.conversion import to_float
from pnen_training.data.batches import Patches
from pnen_training.devices import fastest_dtype
from pnen_training.evaluation.predictors import run_model
from pnen_training.evaluation.scoring import evaluate, mean_score, score
from pnen_training.loop.fast_conv import fast_convolutions
from pnen_training.loop.loss import training_loss
from pnen_training.loop.optimizers import new_optimizer
from pnen_training.loop.run import Request, Run, prepare
from pnen_training.models.block import AlignedBlock
from pnen_training.models.unet import UNet, UNetConfig

TICKS = 3000
"""The recipe's schedule has this many steps, and follows the clock."""
MULTIPLE = 64
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@dataclass(frozen=True)
class Variant:
    level: int | None
    block: dict[str, Any] = field(default_factory=dict)
    """What differs from the U's usual block."""
    matching: bool = False

    def build(self, usual: UNetConfig) -> UNet:
        assert usual.block is not None
        block = replace(usual.block, **self.block) if self.level else None
        model = UNet(replace(usual, block=block, block_level=self.level or usual.block_level))
        if self.matching:
            assert isinstance(model.non_local, AlignedBlock)
            start_by_matching(model.non_local)
        return model


VARIANTS = {
    "none": Variant(None),
    "level-3": Variant(3),
    "level-3-matching": Variant(3, matching=True),
    "level-2": Variant(2),
    "level-2-matching": Variant(2, matching=True),
    "level-2-wide": Variant(2, {"key_width": 32, "value_width": 32}),
    "level-2-window": Variant(2, {"window": 32, "window_stride": 24}),
    "level-1": Variant(1),
}


@torch.no_grad()
def start_by_matching(block: Any) -> None:
    """Keys start as the query and the pyramid as means, so that a pixel attends to its like from the first step."""
    torch.nn.init.orthogonal_(block.query[0].weight)
    for key in block.key:
        key.load_state_dict(block.query[0].state_dict())
    for halve in block.halve:
        halve.weight.copy_(torch.eye(halve.in_channels)[:, :, None, None] / 4)
        halve.bias.zero_()


def train_for(seconds: float, model: UNet, run: Run, seed: int) -> int:
    """Returns how many steps it took."""
    dtype = fastest_dtype(torch.device("cpu"))
    optimizer, patches = (
        new_optimizer(model, run.recipe, dtype),
        Patches(run.training, run.start.task, run.recipe, seed),
    )
    with fast_convolutions(model, dtype):
        steps, start = 0, time.process_time()
        while (tick := int(TICKS * (time.process_time() - start) / seconds)) < TICKS:
            source, target = patches.batch(tick, rank=steps)  # the tick sets the stage, and the rank a fresh draw
            with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
                outputs = model.outputs(source)
            loss = training_loss(outputs, target, run.recipe.at(tick))
            model.zero_grad()
            loss.backward()
            optimizer.step(tick, loss.item())
            steps += 1
    return steps


def scores(model: UNet, run: Run, test: Path) -> tuple[float, float]:
    """PSNR on the whole held-out images, and on `test`, in the precision of the training."""
    task, dtype = run.start.task, fastest_dtype(torch.device("cpu"))

    def predict(image: NDArray[np.float32]) -> NDArray[np.float32]:
        """The variants pad to different multiples, so all get the same mirrored margin first."""
        height, width = image.shape[:2]
        padded = np.pad(image, ((0, -height % MULTIPLE), (0, -width % MULTIPLE), (0, 0)), "reflect")
        return run_model(model, padded)[:height, :width]

    with fast_convolutions(model, dtype), torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
        held_out = statistics.fmean(
            score(predict(task.add_noise(clean, np.random.default_rng(index))), clean, 1).psnr
            for index, clean in enumerate(to_float(pair.target) for pair in run.validation)
        )
        return held_out, mean_score(evaluate({"model": predict}, task, test)["model"]).psnr


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(VARIANTS)))
@click.option("--data", required=True, type=FOLDER)
@click.option("--test", required=True, type=FOLDER)
@click.option("--minutes", type=click.FloatRange(0, min_open=True), default=4.5, help="Of CPU, for each run.")
@click.option("--seed", "seeds", multiple=True, type=int, default=(0, 1))
def study(names: Sequence[str], data: Path, test: Path, minutes: float, seeds: Sequence[int]) -> None:
    torch.set_num_threads(1)
    options = {"task_options": {"sigma": 50}, "model_options": {"arch": "unet-pnb"}, "recipe_options": {"steps": TICKS}}
    run = prepare(Request("denoise", (data,), Path("never-written.pt"), overwrite=True, **options))  # type: ignore[arg-type]
    run = replace(run, recipe=replace(run.recipe, most_trimmed=0))  # no variant pads, see `scores`
    usual = run.start.model.config
    assert isinstance(usual, UNetConfig)
    print("| block | steps | validation, each seed | test, each seed |\n|---|---|---|---|")
    for name in names or VARIANTS:
        steps, results = [], []
        for seed in seeds:
            torch.manual_seed(seed)
            model = VARIANTS[name].build(usual).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            steps.append(train_for(60 * minutes, model, run, seed))
            results.append(scores(model, run, test))
        columns = (", ".join(f"{value:.2f}" for value in column) for column in zip(*results, strict=True))
        print(f"| `{name}` | {statistics.fmean(steps):,.0f} | {' | '.join(columns)} |", flush=True)


if __name__ == "__main__":
    study()
