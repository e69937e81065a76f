"""Drawing batches ahead in other processes, so that a GPU never waits for one."""

import os
import signal
import sys
from collections.abc import Generator
from dataclasses import dataclass

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from pnen_runtime.cli.stopping import STOP_SIGNALS
from pnen_runtime.hardware import usable_cores

from ..data.batches import Patches
from ..devices import Team

MOST_WORKERS = 8


@dataclass(frozen=True)
class _Steps(Dataset[tuple[Tensor, Tensor]]):
    patches: Patches
    rank: int

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        return self.patches.batch(step, self.rank)


def usual_workers(team: Team) -> int:
    """None when the CPU trains, since they would only take its cores. Else this rank's share of the spare ones."""
    if team.device.type == "cpu":
        return 0
    return max(1, min(MOST_WORKERS, usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1))


def _leave_signals_to_the_trainer(worker: int) -> None:
    """A terminal or a scheduler signals the whole group, and the trainer still needs batches until it has saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def batches(patches: Patches, steps: range, team: Team, workers: int) -> Generator[tuple[Tensor, Tensor], None, None]:
    """The batch of each step, on the device. It depends on the step alone, so not on the number of workers."""
    loader = DataLoader(
        _Steps(patches, team.rank),
        batch_size=None,
        sampler=steps,
        num_workers=workers,
        pin_memory=team.device.type == "cuda",
        worker_init_fn=_leave_signals_to_the_trainer,
        # A fork shares the images, which any other way of starting would copy for each worker.
        multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
    )
    for source, target in loader:
        yield source.to(team.device, non_blocking=True), target.to(team.device, non_blocking=True)
