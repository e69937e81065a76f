"""Watching a run from rank 0: validation, the progress bar, TensorBoard, and the checkpoint of the best weights."""

import logging
import math
import statistics
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pnen_runtime.pixels.metrics import psnr

from ..checkpoint import Checkpoint, write_checkpoint
from ..evaluation.pictures import comparison
from ..models.base import Model
from ..models.copying import copy_on
from .board import Board
from .lessons import PatchLesson
from .optimizers import set_training
from .pacing import Pace
from .run import Run

log = logging.getLogger("pnen")

COLLAPSE_DB = 6.0
"""Weights that validate this far below the first or the best have diverged."""


class Monitor:
    def __init__(self, run: Run, lesson: PatchLesson, pace: Pace, log_folder: Path) -> None:
        self.run, self.lesson, self.model, self.pace = run, lesson, lesson.model, pace
        self.best = copy_on(run.start.model, lesson.device)
        self.history: dict[str, Any] = run.start.history | {"recipe": asdict(run.recipe), "seed": run.seed}
        self.history |= {"data": " + ".join(run.folders), "images": len({pair.path for pair in run.training})}
        self.samples, self.board = lesson.samples(run.validation), Board(log_folder, pace.step)
        step, began = pace.step, time.monotonic()
        if "initial_psnr" not in self.history:
            self.history["initial_psnr"] = self._validate(step)
            if "init" in self.history:  # fine-tuning has to beat the weights that it was given
                self.history |= {"step": 0, "validation_psnr": self.history["initial_psnr"]}
        elif "validation_psnr" in self.history:  # the pictures may not be those that the run last saw
            self.history["validation_psnr"] = self._score(self._outputs(self.best))
        self.seconds = time.monotonic() - began
        """That a validation takes."""
        steps = None if run.recipe.minutes else run.recipe.steps
        self.bar = tqdm(total=steps, initial=step, unit="step", disable=None, dynamic_ncols=True)

    def record(self, step: int, loss: float, lr: float) -> None:
        if self.run.recipe.minutes and self.pace.progress:
            self.bar.total = round(self.pace.step / self.pace.progress)
        self.bar.update()
        self.board.scalar("train/loss", loss, step)
        self.board.scalar("train/learning_rate", lr, step)

    def save(self, resume: dict[str, Any]) -> bool:
        """Validate and write the checkpoint. Returns False, and writes nothing, if the weights have diverged."""
        score = self._validate(step := self.pace.step)
        best = self.history.get("validation_psnr", 0)
        # Weights from `--init` may fit the targets all but exactly, and then any step falls far below them.
        least = -math.inf if self.history.get("step") == 0 else max(self.history["initial_psnr"], best) - COLLAPSE_DB
        if not score > least:
            return False
        if score >= best:
            self.best.load_state_dict(self.model.state_dict())
            self.history |= {"step": step, "validation_psnr": score}
        write_checkpoint(self.run.output, Checkpoint(self.best, self.run.start.task, self.history, resume))
        self.bar.set_postfix_str(f"validation {score:.2f} dB, best {self.history['validation_psnr']:.2f}")
        if self.bar.disable:
            log.info("step %d, %d%% done: validation %.2f dB", step, 100 * self.pace.progress, score)
        return True

    def _outputs(self, model: Model) -> list[NDArray[np.float32]]:
        model.eval()
        return [self.lesson.predict(model, source) for source, _ in self.samples]

    def _score(self, outputs: list[NDArray[np.float32]]) -> float:
        if not all(np.isfinite(output).all() for output in outputs):
            return math.nan
        return statistics.fmean(psnr(y.clip(0, 1), right) for y, (_, right) in zip(outputs, self.samples, strict=True))

    def _validate(self, step: int) -> float:
        outputs = self._outputs(self.model)
        set_training(self.model, self.run.recipe)
        if math.isnan(score := self._score(outputs)):
            return score
        self.board.scalar("validation/psnr", score, step)
        picture = comparison(self.samples[0][0], outputs[0], self.samples[0][1])
        self.board.picture("validation/input, output, target, error", picture, step)
        return score

    def close(self) -> None:
        self.bar.close()
