"""Running a clip: the next frames are decoded and the last ones encoded while the model works on this one."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import PnenError
from ..images.limits import MAX_PIXELS, TooManyPixels, check_header, result_limit
from ..pixels.sizing import height_at, resized
from .pipes import Pipe
from .reading import Step, open_clip
from .writing import open_writer

QUEUED = 2
"""Frames that wait on each side of the model."""


@dataclass(frozen=True)
class Processed:
    size: tuple[int, int]
    """The output's width and height."""
    frames: int
    seconds: float
    """The time in `process`."""
    notices: tuple[str, ...]
    """What the output does not hold of the input."""


def process_video(
    source: Path | Pipe,
    output: Path | Pipe,
    process: Callable[[NDArray[Any]], NDArray[Any]],
    *,
    quality: int | None = None,
    fast: bool = False,
    max_pixels: int = MAX_PIXELS,
    width: int | None = None,
    progress: Callable[[int, int | None], None] | None = None,
    at_once: int = 1,
) -> Processed:
    """Write `source` with `process` applied to each frame, or raise PnenError and write nothing.

    `process` takes H×W×3 or H×W×4 pixels of uint8 or uint16 and returns the same kind, at any one size. `progress` is
    called with the frames that are done and how many are expected. `fast` encodes quickly, into a larger file.
    `width` resizes the result, as it is shown. A pipe carries Y4M, and gets each frame as it is done.
    With `at_once` above 1, that many threads call `process`, so that a GPU copies one frame and computes another.
    """
    try:
        return _run(source, output, process, quality, fast, max_pixels, width, progress, at_once)
    except MemoryError as error:
        raise PnenError(f"{source}: not enough memory to process it") from error


def _run(
    source: Path | Pipe,
    output: Path | Pipe,
    process: Callable[[NDArray[Any]], NDArray[Any]],
    quality: int | None,
    fast: bool,
    max_pixels: int,
    width: int | None,
    progress: Callable[[int, int | None], None] | None,
    at_once: int,
) -> Processed:
    frames, busy = 0, _BusyTime()

    def processed(step: Step, number: int) -> Step:
        if not step.picture:
            return step
        frame, pixels = step.picture
        try:
            size = width and _size_at(width, pixels, frame.rotation, max_pixels)
            with busy:
                pixels = process(pixels)
        except PnenError as error:
            kind = TooManyPixels if isinstance(error, TooManyPixels) else PnenError
            raise kind(f"{source}, frame {number}: {error}") from error
        return Step(step.packets, (frame, resized(pixels, *size) if size else pixels))

    def write(step: Step | Future[Step], before: Future[None] | None) -> None:
        if before:
            before.result()  # nothing may follow a frame that failed
        writer.write(step.result() if isinstance(step, Future) else step)

    with (
        open_clip(source, max_pixels) as clip,
        open_writer(output, clip, quality, fast) as writer,
        _worker("pnen-decode") as decoding,
        _worker("pnen-encode") as encoding,
        _worker("pnen-model", at_once) if at_once > 1 else nullcontext() as computing,
    ):
        steps, expected = clip.steps(), clip.expected_frames
        reads: deque[Future[Step | None]] = deque(decoding.submit(next, steps, None) for _ in range(QUEUED))
        writes: deque[Future[None]] = deque()
        while step := reads.popleft().result():
            reads.append(decoding.submit(next, steps, None))
            if step.picture:
                if progress:
                    progress(frames, expected and max(expected, frames + 1))
                frames += 1
            result = computing.submit(processed, step, frames) if computing else processed(step, frames)
            writes.append(encoding.submit(write, result, writes[-1] if writes else None))
            if len(writes) > QUEUED:
                writes.popleft().result()
        for last in writes:
            last.result()
    if progress:
        progress(frames, frames)
    return Processed(writer.size, frames, busy.seconds, (*clip.notices, *writer.notices))


class _BusyTime:
    """Adds up the time during which any thread is inside it."""

    def __init__(self) -> None:
        self.seconds, self._since, self._inside, self._lock = 0.0, 0.0, 0, threading.Lock()

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *exception: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self.seconds += now - self._since if self._inside else 0
            self._since, self._inside = now, self._inside + change


def _size_at(width: int, pixels: NDArray[Any], rotation: int, max_pixels: int) -> tuple[int, int]:
    """Rows and columns. The height is even, as 4:2:0 needs. A phone stores an upright clip on its side."""
    rows, columns = pixels.shape[:2]
    on_its_side = rotation % 180 == 90
    height = height_at(width, (rows, columns) if on_its_side else (columns, rows), step=2)
    check_header(width, height, result_limit(max_pixels))
    return (width, height) if on_its_side else (height, width)


@contextmanager
def _worker(name: str, threads: int = 1) -> Iterator[ThreadPoolExecutor]:
    """Its threads have stopped before the files that they work on are closed."""
    executor = ThreadPoolExecutor(threads, name)
    try:
        try:
            executor.submit(int)  # which starts it
        except RuntimeError as error:  # there is no room for its stack
            raise MemoryError from error
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)
