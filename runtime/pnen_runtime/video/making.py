"""Running spans of a clip: the next frames are decoded and the last ones encoded while the model works on this one."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import av

from ..errors import PnenError
from ..images.limits import TooManyPixels
from ..images.processing import Model
from ..pixels.sizing import planes_of
from . import parts as keeping
from .containers import Container
from .encoding import Coded, Coding, PartEncoder
from .filtering import FrameFilter
from .frames import Pixels
from .parts import Parts, Summary
from .reading import Clip
from .recipe import Recipe
from .stretch import Span, frames_in, with_lead
from .writing import writing_errors

QUEUED = 2
"""Frames that wait on each side of the model."""

Consumer = Callable[[av.VideoFrame, Pixels], None]


class PartMaker:
    """With `at_once` above 1, that many threads call the model, so that a GPU copies one frame and computes another.

    `on_frame` is called before each frame. `name` is that of the output.
    """

    def __init__(
        self,
        clip: Clip,
        model: Model,
        recipe: Recipe,
        container: Container | None,
        name: str,
        at_once: int = 1,
        on_frame: Callable[[], None] = lambda: None,
    ) -> None:
        self._clip, self._model, self._recipe, self._container, self._name = clip, model, recipe, container, name
        self._at_once, self._on_frame = 1 if recipe.warm_up else at_once, on_frame
        self._filter, self._reached = FrameFilter(clip, model, recipe), float("nan")
        self._unseen: deque[tuple[av.VideoFrame, Pixels]] = deque(maxlen=recipe.warm_up)
        """The last frames that the model was not run on. One with memory sees them before the next."""
        self._own: set[int] = set()
        """The kept frames of the last part."""
        self._busy = _BusyTime()
        self.coding: Coding | None = None

    def encode(self, span: Span, write: Callable[[Coded], None], parts: Parts | None = None) -> Summary:
        """Give `write` the packets of one part. With `parts`, results are taken from there and kept there."""
        summary, encoder, began = Summary(seconds=-self._busy.seconds), None, time.monotonic()
        kept = parts.kept_frames() if parts else set()
        self._own.clear()

        def consume(frame: av.VideoFrame, pixels: Pixels) -> None:
            nonlocal encoder
            stamp, summary.size = frame.pts or 0, _size_of(pixels)
            if parts:
                parts.settle()
                if stamp not in kept and time.monotonic() - began > keeping.PATIENCE:
                    parts.keep_frame(stamp, pixels)
                    kept.add(stamp)
                self._own |= {stamp} & kept
            self.coding = self.coding or Coding(self._clip, self._container, summary.size, self._recipe)
            encoder = encoder or PartEncoder(self.coding)
            summary.frames += 1
            for packet in encoder.encode(frame, pixels):
                write(packet)

        self._run(span, consume, parts, kept)
        if encoder:
            with writing_errors(self._name, summary.size):
                for packet in encoder.finish():
                    write(packet)
        summary.seconds += self._busy.seconds
        summary.notices = (*self._clip.notices, *(encoder.notices if encoder else ()))
        return summary

    def make_part(self, number: int, span: Span, parts: Parts) -> Summary:
        with writing_errors(self._name):
            part = parts.new_part()
            try:
                summary = self.encode(span, part.write, parts)
                parts.add(number, part, summary, at_once=bool(self._own))
            except BaseException:
                with suppress(OSError):
                    part.file.close()
                raise
            parts.drop_frames(self._own)
        return summary

    def keep_frames(self, span: Span, parts: Parts) -> Summary:
        """Only run the model, so that several workers can share one part."""
        summary, kept = Summary(seconds=-self._busy.seconds), parts.kept_frames()

        def consume(frame: av.VideoFrame, pixels: Pixels) -> None:
            summary.frames += 1
            if frame.pts not in kept:
                parts.keep_frame(frame.pts or 0, pixels)

        self._run(span, consume, parts, kept)
        summary.seconds += self._busy.seconds
        return summary

    def _run(self, span: Span, consume: Consumer, parts: Parts | None, kept: set[int]) -> None:
        """The results of the frames whose stamps are `kept` come from `parts`."""
        clip, lead = self._clip, 0
        if span.begin != self._reached:
            self._filter, lead = FrameFilter(clip, self._model, self._recipe), self._recipe.warm_up
            self._unseen.clear()
        self._reached = float("nan")
        frames = clip.frames(with_lead(clip.times, span, lead), self._filter.takes_planes)
        number = len(frames_in(clip.times, Span(end=span.begin)))

        def write(frame: av.VideoFrame, result: Any, before: Future[None] | None) -> None:
            if before:
                before.result()  # nothing may follow a frame that failed
            pixels = result.result() if isinstance(result, Future) else result
            with writing_errors(self._name, _size_of(pixels)):
                consume(frame, pixels)

        with (
            _worker("pnen-decode") as decoding,
            _worker("pnen-encode") as encoding,
            _worker("pnen-model", self._at_once) if self._at_once > 1 else nullcontext() as computing,
        ):
            reads = deque(decoding.submit(next, frames, None) for _ in range(QUEUED))
            writes: deque[Future[None]] = deque()
            while read := reads.popleft().result():
                reads.append(decoding.submit(next, frames, None))
                frame, pixels = read
                if frame.time < span.begin:
                    self._unseen.append(read)
                    continue
                self._on_frame()
                number += 1
                result: Any = parts.frame(frame.pts, pixels) if parts and frame.pts in kept else None
                if result is not None:
                    self._unseen.append(read)
                else:
                    job = (frame, pixels, number)
                    result = computing.submit(self._filtered, *job) if computing else self._filtered(*job)
                writes.append(encoding.submit(write, frame, result, writes[-1] if writes else None))
                if len(writes) > QUEUED:
                    writes.popleft().result()
            for pending in writes:
                pending.result()
        self._reached = span.end

    def _filtered(self, frame: av.VideoFrame, pixels: Pixels, number: int) -> Pixels:
        try:
            with self._busy:
                while self._unseen:
                    self._filter(*self._unseen.popleft())
                return self._filter(frame, pixels)
        except PnenError as error:
            kind = TooManyPixels if isinstance(error, TooManyPixels) else PnenError
            raise kind(f"{self._clip.source}, frame {number}: {error}") from error


def _size_of(pixels: Pixels) -> tuple[int, int]:
    height, width = planes_of(pixels)[0].shape[:2]
    return width, height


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
