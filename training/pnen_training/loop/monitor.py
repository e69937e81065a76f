"""Watching a run from rank 0: validation, the progress bar, TensorBoard, and the checkpoint of the best weights."""

import logging
import math
import statistics
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr

from ..checkpoint import Checkpoint, write_checkpoint
from ..evaluation.pictures import comparison
from ..evaluation.predictors import run_model
from ..models.base import Model
from ..models.copying import copy_of
from .optimizers import set_training
from .run import Run

log = logging.getLogger("pnen")

LONGEST = 1024
"""Validation takes pictures whole, since crops hide what a long reach gains. Beyond this many output pixels a side, it
takes the middle."""
COLLAPSE_DB = 6.0
"""Weights that validate this far below the first or the best have diverged."""


class Monitor:
    def __init__(self, run: Run, model: Model, step: int, log_folder: Path) -> None:
        self.run, self.model = run, model
        self.best = copy_of(run.start.model).to(next(model.parameters()).device)
        self.history: dict[str, Any] = run.start.history | {"recipe": asdict(run.recipe), "seed": run.seed}
        self.history |= {"data": " + ".join(run.folders), "images": len({pair.path for pair in run.training})}
        self.samples = []
        for index, pair in enumerate(run.validation):
            size, scale = LONGEST // pair.scale, pair.scale
            y, x = (max(0, length - size) // 2 for length in pair.input.shape[:2])
            source = to_float(pair.input[y : y + size, x : x + size])
            target = to_float(pair.target[y * scale : (y + size) * scale, x * scale : (x + size) * scale])
            self.samples.append((run.start.task.spoil(source, target, np.random.default_rng(index)), target))
        self.board = SummaryWriter(log_folder, purge_step=step or None)
        if "initial_psnr" not in self.history:
            self.history["initial_psnr"] = self._validate(step)
            if "init" in self.history:  # fine-tuning has to beat the weights that it was given
                self.history |= {"step": 0, "validation_psnr": self.history["initial_psnr"]}
        elif "validation_psnr" in self.history:  # the pictures may not be those that the run last saw
            self.history["validation_psnr"] = self._score(self._outputs(self.best))
        self.bar = tqdm(total=run.recipe.steps, initial=step, unit="step", disable=None, dynamic_ncols=True)

    def record(self, step: int, loss: float, lr: float) -> None:
        self.bar.update()
        self.board.add_scalar("train/loss", loss, step)
        self.board.add_scalar("train/learning_rate", lr, step)

    def save(self, step: int, resume: dict[str, Any]) -> bool:
        """Validate and write the checkpoint. Returns False, and writes nothing, if the weights have diverged."""
        score = self._validate(step)
        best = self.history.get("validation_psnr", 0)
        if not score > max(self.history["initial_psnr"], best) - COLLAPSE_DB:
            return False
        if score >= best:
            self.best.load_state_dict(self.model.state_dict())
            self.history |= {"step": step, "validation_psnr": score}
        write_checkpoint(self.run.output, Checkpoint(self.best, self.run.start.task, self.history, resume))
        self.bar.set_postfix_str(f"validation {score:.2f} dB, best {self.history['validation_psnr']:.2f}")
        if self.bar.disable:
            log.info("step %d of %d: validation %.2f dB", step, self.run.recipe.steps, score)
        return True

    def _outputs(self, model: Model) -> list[NDArray[np.float32]]:
        model.eval()
        return [run_model(model, source) for source, _ in self.samples]

    def _score(self, outputs: list[NDArray[np.float32]]) -> float:
        if not all(np.isfinite(output).all() for output in outputs):
            return math.nan
        return statistics.fmean(psnr(y.clip(0, 1), right) for y, (_, right) in zip(outputs, self.samples, strict=True))

    def _validate(self, step: int) -> float:
        outputs = self._outputs(self.model)
        set_training(self.model, self.run.recipe)
        if math.isnan(score := self._score(outputs)):
            return score
        self.board.add_scalar("validation/psnr", score, step)
        picture = comparison(self.samples[0][0], outputs[0], self.samples[0][1])
        self.board.add_image(
            "validation/input, output, target, error", torch.from_numpy(picture), step, dataformats="HWC"
        )
        return score

    def close(self) -> None:
        self.bar.close()
        self.board.close()
