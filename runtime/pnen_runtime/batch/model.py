"""The engine as one job calls it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..errors import PnenError
from ..images.limits import TooManyPixels
from ..images.picture import Frames, Picture
from ..images.quantiser import quality_of
from .chain import Chain

_COARSE_JPEG = 30


@dataclass
class TimedModel:
    """Calls the engine, and adds up the time that takes."""

    engine: Chain
    tasks: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    progress: Callable[[int, int], None] | None = None
    seconds: float = 0

    def __call__(self, pixels: NDArray[Any]) -> NDArray[Any]:
        start = time.perf_counter()
        result = self.engine(pixels, self.progress)
        self.seconds += time.perf_counter() - start
        return result


def model_for(source: Picture | Frames | None, engine: Chain, tasks: tuple[str, ...]) -> TimedModel:
    """An enlarger removes JPEG's damage itself, so a `dejpeg` before it would mostly just blur."""
    quality = quality_of(source) if isinstance(source, Picture) else None
    if tasks[:2] != ("dejpeg", "enlarge") or (quality or 100) <= _COARSE_JPEG:
        return TimedModel(engine, tasks)
    notice = f"dejpeg was skipped: the enlarger does its job better, but for a JPEG of quality {_COARSE_JPEG} or less"
    return TimedModel(engine.without_first(), tasks[1:], (notice,))


@contextmanager
def naming_failures(name: str) -> Iterator[None]:
    """What goes wrong with one input is that input's error, and does not end the run."""
    try:
        yield
    except TooManyPixels as error:
        raise TooManyPixels(f"{name}: {error}") from error
    except (PnenError, ValueError) as error:
        raise PnenError(f"{name}: {error}") from error
    except MemoryError as error:
        raise PnenError(f"{name}: not enough memory to process it") from error
