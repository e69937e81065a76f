"""`pnen_training.train`: `pnen-train` for Python, where it takes any module."""

import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from .checkpoint import read_checkpoint
from .devices import find_device, join_team
from .loop import trainer
from .loop.request import Request
from .loop.run import prepare
from .models.copying import Module, copy_of

PathLike = str | os.PathLike[str]

SAVE_EVERY = 120


def train(
    model: Module,
    data: PathLike | Sequence[PathLike],
    task: str = "pairs",
    *,
    targets: PathLike | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    freeze: bool = False,
    steps: int | None = None,
    minutes: float | None = None,
    batch: int | None = None,
    patch: int | None = None,
    lr: float | None = None,
    seed: int | None = None,
    device: str = "auto",
    **task_options: float,
) -> Module:
    """Train a copy of `model` on folders of images, and return it in eval mode with the weights that validated best.

    `model` takes N×C×H×W in [0, 1] and gives N×C×sH×sW. The keywords are the flags of `pnen-train`. With `output`, the
    run is saved there as it goes, and `resume` continues it. Under torchrun, only rank 0 gets the trained weights.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected an nn.Module, got {type(model).__name__}")
    asked = {"steps": steps, "minutes": minutes, "batch": batch, "patch": patch, "lr": lr}
    recipe = {name: value for name, value in asked.items() if value is not None}
    if steps and minutes:
        raise ValueError("give steps or minutes, not both")
    for name, value in recipe.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be above 0, got {value!r}")
    if resume and output is None:
        raise ValueError("resume needs the output of the run")
    folders = tuple(map(Path, [data] if isinstance(data, str | os.PathLike) else data))
    trained = copy_of(model)
    with tempfile.TemporaryDirectory() as scratch, join_team(find_device(device)) as team:
        path = Path(scratch, "run.pt") if output is None else Path(output)
        request = Request(
            task,
            folders,
            path,
            None if targets is None else Path(targets),
            task_options,
            recipe_options=recipe,
            seed=seed,
            resume=resume,
            module=model,
            freeze=freeze,
        )
        if trainer.train(prepare(request, team), team, path.with_suffix(".logs"), SAVE_EVERY):
            read_checkpoint(path, module=trained)
    return trained.eval()
