"""The engine as one job calls it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..errors import PnenError
from ..images.limits import TooManyPixels
from .chain import Chain


@dataclass
class TimedModel:
    """Calls the engine, and adds up the time that takes."""

    engine: Chain
    progress: Callable[[int, int], None] | None = None
    seconds: float = 0

    def __call__(self, pixels: NDArray[Any]) -> NDArray[Any]:
        start = time.perf_counter()
        result = self.engine(pixels, self.progress)
        self.seconds += time.perf_counter() - start
        return result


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
