"""The training loop."""

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.cli.stopping import STOP_SIGNALS
from pnen_runtime.errors import PnenError

from ..data.batches import Patches
from ..devices import Team, fastest_dtype
from ..models.added import added_blocks
from ..models.base import Model
from ..models.copying import copy_of
from ..models.foreign import ForeignModel
from .feeding import batches, usual_workers
from .kernels import fast_kernels
from .loss import training_loss
from .monitor import Monitor
from .optimizers import new_optimizer, set_training
from .run import Run

log = logging.getLogger("pnen")

STEPS_A_LOOK = {"cpu": 1, "cuda": 25}
"""How often the losses are read. That waits for a GPU to finish, where the host could have queued the next steps."""


class _AllOutputs(nn.Module):
    """Gradients are only shared between processes for what `forward` returns."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor) -> list[Tensor]:
        return self.model.outputs(image)


def train(
    run: Run, team: Team, log_folder: Path, save_every: int, mixed_precision: bool = True, workers: int | None = None
) -> dict[str, Any]:
    """Train up to the recipe's last step, saving every `save_every` seconds. Returns rank 0's history."""
    recipe, device = run.recipe, team.device
    model = copy_of(run.start.model).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    set_training(model, recipe)
    dtype = fastest_dtype(device)
    if not mixed_precision or dtype in model.unsafe_types:
        dtype = torch.float32
    optimizer = new_optimizer(model, recipe, dtype)
    scaler = _LossScale(dtype == torch.float16)
    step = 0
    if resume := run.start.resume:
        model.load_state_dict(resume["weights"])
        optimizer.load_state_dict(resume["optimizer"])
        step = resume["step"]
    patches = Patches(run.training, run.start.task, recipe, run.seed)
    network = team.share(_AllOutputs(model), idle_weights=isinstance(model, ForeignModel))
    log.info(
        "%s: %s parameters, %d + %d images, %s recipe, %s on %s, from step %d of %d",
        *(
            run.start.task,
            f"{sum(p.numel() for p in model.parameters()):,}",
            len({pair.path for pair in run.training}),
            len(run.validation),
        ),
        *(recipe.name, str(dtype).removeprefix("torch."), device, step, recipe.steps),
    )

    with ExitStack() as stack:
        if device.type == "cpu":
            stack.enter_context(fast_kernels(model, dtype))
        monitor = stack.enter_context(closing(Monitor(run, model, step, log_folder))) if team.rank == 0 else None
        stopping = stack.enter_context(_stop_requests())
        save_at = time.monotonic() + min(save_every, 10)  # early, so that an unwritable output shows at once
        workers = usual_workers(team) if workers is None else workers
        unread: list[tuple[Tensor, float]] = []
        for source, target in stack.enter_context(closing(batches(patches, range(step, recipe.steps), team, workers))):
            with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                outputs = network(source)
            loss = training_loss(outputs, target, recipe.at(step))
            model.zero_grad()
            usable = scaler.backward(loss, model)
            if step == 0:
                _check_blocks_learn(model)
            mean_loss = team.mean(loss.detach().clone())
            if usable:
                optimizer.step(step, mean_loss)
            unread.append((mean_loss, optimizer.lr))
            step += 1
            if step % STEPS_A_LOOK.get(device.type, STEPS_A_LOOK["cuda"]) and step < recipe.steps:
                continue

            # One exchange, so that every rank takes the same decisions.
            stop_wanted = team.mean(loss.new_tensor(stopping.is_set()))
            *losses, stop = torch.stack([*(loss for loss, _ in unread), stop_wanted]).tolist()
            if not all(map(math.isfinite, losses)):
                raise _diverged(run, step, "the loss is not finite")
            if monitor:
                for at, (value, (_, lr)) in enumerate(zip(losses, unread, strict=True), step - len(unread) + 1):
                    monitor.record(at, value, lr)
                if stop or step == recipe.steps or time.monotonic() > save_at:
                    state = {"step": step, "weights": model.state_dict(), "optimizer": optimizer.state_dict()}
                    if not monitor.save(step, state) and step == recipe.steps:
                        raise _diverged(run, step, "validation is far below its best")
                    save_at = time.monotonic() + save_every
            unread.clear()
            if stop:
                log.info("stopped at step %d; continue with --resume", step)
                raise KeyboardInterrupt
    if monitor and monitor.history["step"] == 0:
        log.warning(
            "no step beat the weights that the run began with, so they are kept; try more steps or a lower rate"
        )
    return monitor.history if monitor else {}


def _check_blocks_learn(model: Model) -> None:
    for after, block in added_blocks(model).items():
        if block.project.weight.grad is None:
            raise PnenError(f"the block after {after} cannot learn: in training, that layer has no part in the result")


class _LossScale:
    """Keeps FP16 gradients from underflowing. `torch.amp.GradScaler` would need Muon to be a `torch.optim` class."""

    def __init__(self, enabled: bool) -> None:
        self.enabled, self.scale = enabled, 2.0**16

    def backward(self, loss: Tensor, model: nn.Module) -> bool:
        """Compute the gradients; False if they overflowed."""
        (loss * self.scale if self.enabled else loss).backward()
        if not self.enabled:
            return True
        gradients = [p.grad.div_(self.scale) for p in model.parameters() if p.grad is not None]
        finite = bool(nn.utils.get_total_norm(gradients).isfinite())
        self.scale *= 2 ** (1 / 2000) if finite else 0.5
        return finite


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
