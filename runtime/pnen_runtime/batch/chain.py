"""Engines that run one after the other, as one."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from ..pixels.conversion import from_float, to_float

if TYPE_CHECKING:
    from ..engine import Engine

Progress = Callable[[int, int], None]


EngineFacts = tuple[tuple[str, str, str, str | None], ...]
"""The name, back end, precision and fallback of each model."""


@dataclass(frozen=True)
class ChainSpec:
    """What to load: each of `sources` with the keywords in `options`, to be called with its `effects`."""

    sources: tuple[str, ...]
    options: dict[str, Any]
    effects: Sequence[dict[str, Any]]

    def digest(self) -> str:
        """It differs where the weights do."""
        from ..exports.finding import open_export

        return hashlib.sha256(repr([open_export(source).manifest for source in self.sources]).encode()).hexdigest()

    def load(self) -> "Chain":
        from .. import load

        return Chain([load(source, **self.options) for source in self.sources], self.effects)


@dataclass(frozen=True)
class Chain:
    """Each engine has its own keywords in `effects`. Between them the pixels are floats, so nothing is rounded."""

    engines: Sequence["Engine"]
    effects: Sequence[dict[str, Any]]

    @property
    def at_once(self) -> int:
        """How many frames are worth having under way. Only a plan for frames works on more than one."""
        return 2 if [engine.backend for engine in self.engines] == ["tensorrt"] else 1

    @property
    def facts(self) -> "EngineFacts":
        return tuple((engine.name, engine.backend, engine.precision, engine.fallback) for engine in self.engines)

    def close(self) -> None:
        for engine in self.engines:
            engine.close()

    def without_first(self) -> "Chain":
        return Chain(self.engines[1:], self.effects[1:])

    def __call__(self, pixels: NDArray[Any], progress: Progress | None = None) -> NDArray[Any]:
        result = to_float(pixels) if len(self.engines) > 1 else pixels
        for index, (engine, effect) in enumerate(zip(self.engines, self.effects, strict=True)):
            result = engine(result, progress and partial(self._report, progress, index), **effect)
        return result if result.dtype == pixels.dtype else from_float(result, pixels.dtype)

    def _report(self, progress: Progress, index: int, done: int, tiles: int) -> None:
        progress(index * tiles + done, len(self.engines) * tiles)
