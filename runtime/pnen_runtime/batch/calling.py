"""The engine as one job calls it."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from threading import Event
from typing import Any

import numpy as np

from ..engine import Engine
from ..errors import Cancelled, PnenError
from ..hosting import Progress
from ..images.picture import Frames, Picture
from ..images.quantiser import quality_of
from ..pixels.sizing import planes_of
from ..processing import Processor
from .models import Models

_COARSE_JPEG = 30
_SKIPPED = f"dejpeg was skipped: before an enlarger, it helps only a JPEG of quality {_COARSE_JPEG} or less"


class ModelFailed(PnenError):
    """The engine could not process a picture that was in order."""


class JobModel:
    """Calls the engine with the keywords in `effects`, on an array or a `Frame`, and adds up the time that takes."""

    def __init__(
        self,
        models: Models,
        effects: Mapping[str, Any],
        source: Picture | Frames | None = None,
        cancel: Event | None = None,
    ) -> None:
        self.models, self._effects, self._cancel, self.seconds = models, effects, cancel, 0.0
        self.progress: Progress | None = None
        # An enlarger removes JPEG's damage itself, so a `dejpeg` before it would mostly just blur.
        quality = quality_of(source) if isinstance(source, Picture) else None
        self._first = int(models.tasks[:2] == ("dejpeg", "enlarge") and (quality or 100) > _COARSE_JPEG)
        self.tasks, self.notices = models.tasks[self._first :], (_SKIPPED,) * self._first

    def load(self) -> Engine:
        """The engine, which only the first call has to wait for."""
        return self.models.engine(self._first)

    @property
    def at_once(self) -> int:
        """How many frames are worth having under way. Only a plan for frames works on more than one."""
        return 2 if len(self.tasks) == 1 and self.load().backend == "tensorrt" else 1

    def __call__(self, pixels: Any, through: Processor | None = None) -> Any:
        run, start = through or self.load(), time.perf_counter()
        try:
            return run(pixels, self.progress, cancel=self._cancel, **self._effects)
        except Cancelled:
            raise
        except PnenError as error:
            raise ModelFailed(str(error)) from error
        finally:
            self.seconds += time.perf_counter() - start

    def clip(self) -> "ClipModel":
        return ClipModel(self)


class ClipModel:
    """For frames in order. A repeated one is not run again, once a model with memory has settled on it."""

    def __init__(self, model: JobModel) -> None:
        self._model, self.tasks, self._settling = model, model.tasks, model.models.memory_frames
        self._last: tuple[Any, Any, int] | None = None
        """A frame, its result, and how often it had come before."""

    @cached_property
    def _processor(self) -> Processor:
        """The engine itself can have two frames under way."""
        return self._model.load().clip() if self._settling else self._model.load()

    def __call__(self, pixels: Any) -> Any:
        last = self._last
        repeats = last[2] + 1 if last and _are_equal(pixels, last[0]) else 0
        if last and repeats > self._settling:
            return last[1]
        self._last = pixels, (result := self._model(pixels, self._processor)), repeats
        return result


def _are_equal(one: Any, other: Any) -> bool:
    pairs = list(zip(planes_of(one), planes_of(other), strict=False))
    return all(np.array_equal(a[::step], b[::step]) for step in (32, 1) for a, b in pairs)


@contextmanager
def naming_failures(name: str) -> Iterator[None]:
    """What goes wrong with one input is that input's error, and does not end the run."""
    try:
        yield
    except (PnenError, ValueError) as error:
        raise (type(error) if isinstance(error, PnenError) else PnenError)(f"{name}: {error}") from error
    except MemoryError as error:
        raise PnenError(f"{name}: not enough memory to process it") from error
