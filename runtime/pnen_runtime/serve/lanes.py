"""The threads that do the work. Requests are sorted by size, so that a small one never waits for a large one, and only
a few pictures are decoded at a time."""

import asyncio
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from threading import Event, Lock
from typing import Any

from ..batch.calling import JobModel, ModelFailed
from ..batch.models import Models
from ..engine import Engine
from ..errors import Cancelled, PnenError
from ..images.picture import Frames, Picture
from ..processing import Processor
from .limits import Limits
from .replies import Reply, reply_to


def padded(width: int, height: int) -> int:
    """About the pixels that a network works on, however thin the picture."""
    return max(width, 128) * max(height, 128)


class NeedsRoom(Exception):
    """The work is too large for its lane, and starts again in one that holds `pixels`."""

    def __init__(self, pixels: float) -> None:
        self.pixels = pixels


class Lane:
    def __init__(self, pixels: float, threads: int, turn: "Lock | None") -> None:
        self.pixels, self.turn = pixels, turn
        self.threads, self.free = ThreadPoolExecutor(threads, "pnen-serve"), asyncio.Semaphore(threads)


@dataclass
class Task:
    """A request, as its thread sees it."""

    limits: Limits
    cancel: Event = field(default_factory=Event)
    lane: Lane = field(init=False)
    progress: tuple[int, int] | None = None
    """The tiles or frames that are done, and their number. None while it waits."""

    def claim(self, pixels: float) -> None:
        if pixels > self.lane.pixels:
            raise NeedsRoom(pixels)

    def report(self, done: int, total: int) -> None:
        self.check_wanted()
        self.progress = done, total

    def check_wanted(self) -> None:
        if self.cancel.is_set():
            raise Cancelled("cancelled")


class ModelInTurn(JobModel):
    """An engine's calls take turns by themselves, but two engines at once would each spend the memory budget."""

    def __init__(self, models: Models, effects: Mapping[str, Any], source: Picture | Frames | None, task: Task) -> None:
        super().__init__(models, effects, source, task.cancel)
        self._task, self.progress = task, None if isinstance(source, Frames) else task.report

    def load(self) -> Engine:
        try:
            return super().load()
        except PnenError as error:  # no fault of the request
            raise ModelFailed(str(error)) from error

    def __call__(self, pixels: Any, through: Processor | None = None) -> Any:
        turn = self._task.lane.turn or Lock()
        while not turn.acquire(timeout=0.1):
            self._task.check_wanted()
        try:
            self._task.check_wanted()
            return super().__call__(pixels, through)
        finally:
            turn.release()


Work = Callable[[Task], Reply]


class Lanes:
    def __init__(self) -> None:
        turn = Lock()
        self._lanes = (
            Lane(512 * 512, 2, None),  # the engine runs these beside a large picture
            Lane(13_000_000, 3, turn),  # one is decoded and one encoded while the network has the third
            Lane(math.inf, 1, turn),
        )

    async def run(self, work: Work, task: Task) -> Reply:
        """A picture's size is not known until its header is read, so all work starts in the first lane."""
        outcome: Reply | float = 0
        while not isinstance(outcome, Reply):
            lane = task.lane = next(lane for lane in self._lanes if outcome <= lane.pixels)
            await lane.free.acquire()  # in the executor's own queue, cancelled work would keep its body
            running = asyncio.get_running_loop().run_in_executor(lane.threads, _attempt, work, task)
            running.add_done_callback(lambda _, free=lane.free: free.release())  # type: ignore[misc]
            outcome = await asyncio.shield(running)
        return outcome


def _attempt(work: Work, task: Task) -> Reply | float:
    """No exception leaves the thread: its traceback would hold the pictures until the next garbage collection."""
    try:
        return work(task)
    except NeedsRoom as need:
        return need.pixels
    except Exception as error:
        return reply_to(error)
