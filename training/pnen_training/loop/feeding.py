"""Drawing batches ahead in other processes, so that a GPU never waits for one."""

import os
import signal
import sys
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader, Dataset

from pnen_runtime.cli.stopping import STOP_SIGNALS
from pnen_runtime.hardware import usable_cores

from ..devices import Team


@dataclass(frozen=True)
class _ByStep(Dataset[Any]):
    draw: Callable[[int], Any]

    def __getitem__(self, step: int) -> Any:
        return self.draw(step)


def usual_workers(team: Team) -> int:
    """None when the CPU trains, since they would only take its cores. Else this rank's share of the spare ones."""
    if team.device.type == "cpu":
        return 0
    return max(1, usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1)


def _start_worker(worker: int) -> None:
    """A terminal or a scheduler signals the whole group, and the trainer still needs batches until it has saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if opencv := sys.modules.get("cv2"):  # each worker has one core
        opencv.setNumThreads(0)


def drawn_ahead(draw: Callable[[int], Any], first_step: int, team: Team, workers: int) -> Generator[Any, None, None]:
    """`draw` of each step from the first on, in pinned memory for a GPU."""
    loader = DataLoader(
        _ByStep(draw),
        batch_size=None,
        sampler=range(first_step, sys.maxsize),
        num_workers=workers,
        pin_memory=team.device.type == "cuda",
        worker_init_fn=_start_worker,
        # A fork shares the images, which any other way of starting would copy for each worker.
        multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
    )
    batches: Any = iter(loader)
    try:
        yield from batches
    finally:
        # An error's traceback keeps the loader alive until Python exits, which sends SIGTERM and then waits for good.
        if workers:
            batches._shutdown_workers()
            for worker in batches._workers:
                worker.kill()
