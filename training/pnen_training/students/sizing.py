"""Choosing the U that runs at a wanted speed, by timing exports beside the teacher."""

import logging
import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pnen_runtime
from pnen_runtime.converting import as_export

from ..checkpoint import load_checkpoint, save_checkpoint
from ..evaluation.cost import count_flops
from ..models.base import Model
from ..models.presets import build_model
from ..models.unet import UNet, UNetConfig
from .teacher import Teacher

log = logging.getLogger("pnen")

BODIES = (
    ((16, 16), (0, 1)),
    ((16, 32), (0, 1)),
    ((16, 32), (1, 1)),
    ((16, 32, 48), (2, 1, 1)),
    ((32, 32, 48), (1, 1, 1)),
    ((32, 48, 64), (1, 1, 1)),
    ((32, 48, 64), (2, 1, 1)),
    ((32, 48, 64), (3, 2, 1)),
    ((48, 64, 80), (2, 1, 1)),
    ((48, 64, 80), (3, 2, 2)),
    ((64, 96, 128), (2, 2, 2)),
    ((64, 96, 128), (4, 3, 2)),
)
"""Widths and units, each about half as dear again as the one before."""
YARDSTICK = "l0-tiny"
"""A shipped U, whose speed gives the first guess without an export."""
TRIALS, NEAR = 3, 1.25
SIDE, LONGEST_TIMING = 512, 1.5
"""A teacher that takes more seconds than this on a picture of that side is timed on a smaller one."""


class Stopwatch:
    """Times engines against the teacher, in turns and on the same picture."""

    def __init__(self, teacher: Teacher) -> None:
        self.teacher, self.picture = teacher, np.random.default_rng(0).random((SIDE, SIDE, 3), np.float32)
        self.side = SIDE // 4
        while self.side < SIDE and 4 * self._best(teacher.engine, teacher.channels) < LONGEST_TIMING:
            self.side *= 2

    def _best(self, engine: Callable[..., Any], channels: int, calls: int = 2) -> float:
        picture, times = self.picture[: self.side, : self.side, :channels].copy(), []
        for _ in range(calls):
            began = time.perf_counter()
            engine(picture)
            times.append(time.perf_counter() - began)
        return min(times)

    def speed_up(self, engine: Callable[..., Any], channels: int) -> float:
        teacher = self.teacher
        turns = [(self._best(teacher.engine, teacher.channels, 1), self._best(engine, channels, 4)) for _ in range(3)]
        slow, fast = map(min, zip(*turns, strict=True))
        return slow / fast


def _cost(model: Model) -> int:
    return sum(count_flops(model, torch.zeros(1, model.config.channels, 64, 64)))


def student_for(stopwatch: Stopwatch, faster: float) -> UNet:
    """With fresh weights, and without the block, which costs a small U more than it gains in a short run."""
    teacher, exact, students = stopwatch.teacher, stopwatch.teacher.keeps_plain_colour(), []
    for widths, units in BODIES:
        options: dict[str, Any] = {"channels": teacher.channels, "scale": teacher.scale, "block": "none"}
        config = build_model("unet-pnb", widths=widths, units=units, **options).config
        assert isinstance(config, UNetConfig)
        students.append(UNet(replace(config, exact=exact)).eval())
    costs = {student: _cost(student) for student in students}
    # The cost that a student may have, if time goes by cost as it did for the last U that was timed.
    allowed = _cost(load_checkpoint(YARDSTICK)) * stopwatch.speed_up(quietly_loaded(YARDSTICK), 3) / faster
    timed: dict[UNet, float] = {}
    while len(timed) < TRIALS and (student := min(costs, key=lambda u: _apart(costs[u], allowed))) not in timed:
        timed[student] = _timed(student, stopwatch)
        allowed = costs[student] * timed[student] / faster
        if _apart(timed[student], faster) < math.log(NEAR):
            break
    best = min(timed, key=lambda student: _apart(timed[student], faster))
    log.info(
        "the student, of widths %s, runs %.1f times as fast", (best.config.width, *best.config.widths), timed[best]
    )
    if best is students[0] and timed[best] * NEAR < faster:
        log.warning("that is the smallest U: %s is too fast for one to be %g times as fast", teacher.name, faster)
    return best


def _apart(a: float, b: float) -> float:
    return abs(math.log(a / b))


def _timed(student: UNet, stopwatch: Stopwatch) -> float:
    log.info(
        "timing a U of widths %s and units %s", (student.config.width, *student.config.widths), student.config.units
    )
    with tempfile.TemporaryDirectory() as folder:
        save_checkpoint(student, path := Path(folder, "trial.pt"))
        return stopwatch.speed_up(quietly_loaded(str(path)), student.config.channels)


def quietly_loaded(source: str) -> pnen_runtime.Engine:
    """Without the news of an export that the user did not ask for."""
    level = log.level
    log.setLevel(max(level, logging.WARNING))
    try:
        return pnen_runtime.load(as_export(source))
    finally:
        log.setLevel(level)
