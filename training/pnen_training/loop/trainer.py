"""The training loop."""

import logging
import math
import signal
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pnen_runtime.cli.stopping import STOP_SIGNALS
from pnen_runtime.errors import PnenError

from ..data.batches import Patches
from ..devices import Team, fastest_dtype
from ..models.added import added_blocks
from ..models.base import Model
from ..models.copying import copy_on
from ..recipe import Recipe
from .feeding import drawn_ahead, usual_workers
from .kernels import fast_kernels
from .learner import Learner
from .lessons import lesson_for
from .monitor import Monitor
from .optimizers import set_training
from .pacing import Pace
from .run import Run

log = logging.getLogger("pnen")

STEPS_A_LOOK = {"cpu": 1, "cuda": 25}
"""How often the losses are read. That waits for a GPU to finish, where the host could have queued the next steps."""


def new_learner(run: Run, team: Team, mixed_precision: bool = True) -> Learner:
    """For a copy of the run's model on the team's device, in the state that the run resumes from."""
    model = copy_on(run.start.model, team.device)
    team.agree_on(list(model.state_dict().values()))
    set_training(model, run.recipe)
    dtype = fastest_dtype(team.device)
    if not mixed_precision or dtype in model.unsafe_types:
        dtype = torch.float32
    lesson = lesson_for(model, Patches(run.training, run.start.task, run.recipe, run.seed), dtype)
    learner = Learner(lesson, run.recipe, team)
    if run.start.resume:
        learner.load_state_dict(run.start.resume)
    return learner


def train(
    run: Run, team: Team, log_folder: Path, save_every: int, mixed_precision: bool = True, workers: int | None = None
) -> dict[str, Any]:
    """Train to the end of the recipe, saving every `save_every` seconds. Returns rank 0's history."""
    learner, pace = new_learner(run, team, mixed_precision), Pace(run.recipe, run.start.resume)
    _announce(run, learner, pace.step)
    if pace.progress == 1:
        log.info("this run is finished; to go on, give more --steps or --minutes")
    with ExitStack() as stack:
        stack.callback(learner.close)
        if team.device.type == "cpu":
            stack.enter_context(fast_kernels(learner.model, learner.lesson.dtype))
        monitor = None if team.rank else stack.enter_context(closing(Monitor(run, learner.lesson, pace, log_folder)))
        stopping = stack.enter_context(_stop_requests())
        pace.start(run.began, 1.2 * monitor.seconds if monitor else 0)
        save_at = time.monotonic() + min(save_every, 10)  # early, so that an unwritable output shows at once
        unread: list[tuple[Tensor, float]] = []
        batches = _batches(learner, pace, usual_workers(team) if workers is None else workers)
        for stage, drawn in stack.enter_context(closing(batches)):
            unread.append((learner.take(pace.step, pace.progress, stage, drawn), learner.optimizer.lr))
            if pace.step == 0:
                _check_blocks_learn(learner.model)
            pace.step += 1
            if pace.step % STEPS_A_LOOK.get(team.device.type, STEPS_A_LOOK["cuda"]) and pace.progress < 1:
                continue

            losses = torch.stack([loss for loss, _ in unread]).tolist()
            # One exchange, so that every rank takes the same decisions. The clock is rank 0's.
            stop, minutes = team.total([stopping.is_set(), 0 if team.rank else pace.passed()])
            pace.minutes_done += minutes
            if not all(map(math.isfinite, losses)):
                raise _diverged(run, pace.step, "the loss is not finite")
            for step, (loss, (_, lr)) in enumerate(zip(losses, unread, strict=True), pace.step - len(unread)):
                learner.optimizer.note(step, loss)
                if monitor:
                    monitor.record(step + 1, loss, lr)
            unread.clear()
            if monitor and (stop or pace.progress == 1 or time.monotonic() > save_at):
                if not monitor.save(pace.state_dict() | learner.state_dict()) and pace.progress == 1:
                    raise _diverged(run, pace.step, "validation is far below its best")
                save_at = time.monotonic() + save_every
            if stop:
                log.info("stopped at step %d; continue with --resume", pace.step)
                raise KeyboardInterrupt
    if monitor and monitor.history["step"] == 0:
        log.warning(
            "no step beat the weights that the run began with, so they are kept; try more steps or a lower rate"
        )
    return monitor.history if monitor else {}


def _batches(learner: Learner, pace: Pace, workers: int) -> Generator[tuple[Recipe, Any], None, None]:
    """The recipe of the present stage, and what was drawn for the present step, until the run is done."""
    first, team = pace.step, learner.team
    while pace.progress < 1:
        stage = pace.recipe.at(pace.progress)
        draw = learner.lesson.drawing(stage, team.rank, first)
        with closing(drawn_ahead(draw, pace.step, team, workers)) as batches:
            while pace.progress < 1 and pace.recipe.at(pace.progress) == stage:
                yield stage, next(batches)


def _announce(run: Run, learner: Learner, step: int) -> None:
    recipe, precision = run.recipe, str(learner.lesson.dtype).removeprefix("torch.")
    parameters = sum(weight.numel() for weight in learner.model.parameters())
    images = f"{len({pair.path for pair in run.training})} + {len(run.validation)} images"
    length = f"in a run of {recipe.minutes:g} minutes" if recipe.minutes else f"of {recipe.steps}"
    how = f"{recipe.name} recipe, {precision} on {learner.team.device}"
    name = "student" if "teacher" in run.start.history else run.start.task
    log.info("%s: %s parameters, %s, %s, from step %d %s", name, f"{parameters:,}", images, how, step, length)


def _check_blocks_learn(model: Model) -> None:
    for after, block in added_blocks(model).items():
        if block.project.weight.grad is None or not block.project.weight.grad.any():
            raise PnenError(f"the block after {after} cannot learn: in training, that layer has no part in the result")


def _diverged(run: Run, step: int, symptom: str) -> PnenError:
    kept = f"{run.output} keeps its last good weights" if run.output.exists() else "nothing was saved"
    return PnenError(f"training diverged by step {step}: {symptom}; {kept}. Try a lower --lr")


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn the first signal to stop into a flag, so that the step can finish and be saved."""
    requested = threading.Event()

    def handle(number: int, frame: object) -> None:
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    # A run under nohup is to outlive its terminal. One that a script put in the background still takes `kill -INT`.
    heeded = (number for number in numbers if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN)
    previous = {number: signal.signal(number, handle) for number in heeded}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
