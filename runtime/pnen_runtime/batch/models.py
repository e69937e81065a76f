"""The models of a run. What their exports say is known without an engine, which is loaded when first needed."""

import hashlib
import math
import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ..engine import Choices, Engine
from ..exports.finding import Export, open_export
from ..exports.spec import ModelSpec


class EngineFacts(NamedTuple):
    backend: str
    precision: str
    fallback: str | None


class Models:
    """Those that `names` run in turn. Threads may share them. `settings` and `take` are for exporting a network."""

    def __init__(
        self,
        names: Sequence[str],
        choices: Choices | None = None,
        settings: Mapping[str, float] | None = None,
        take: str | None = None,
    ) -> None:
        self._names, self.choices, self._export_flags = names, choices or Choices(), (settings, take)
        self._engines: dict[int, Engine] = {}
        self._loading = threading.Lock()

    @cached_property
    def sources(self) -> list[str]:
        from ..converting import as_export

        return [as_export(name, *self._export_flags) for name in self._names]

    @cached_property
    def _exports(self) -> list[Export]:
        return [open_export(source) for source in self.sources]

    @cached_property
    def specs(self) -> list[ModelSpec]:
        return [export.manifest.model for export in self._exports]

    @property
    def name(self) -> str:
        return ",".join(export.name for export in self._exports)

    @property
    def scale(self) -> int:
        return math.prod(spec.scale for spec in self.specs)

    @property
    def tasks(self) -> tuple[str, ...]:
        return tuple(spec.task for spec in self.specs)

    @property
    def memory_frames(self) -> int:
        return sum(spec.memory_frames for spec in self.specs)

    @cached_property
    def digest(self) -> str:
        """It differs where the weights do."""
        return hashlib.sha256(repr([export.manifest for export in self._exports]).encode()).hexdigest()

    def check(self, effects: Mapping[str, Any]) -> None:
        """Raise the ValueError that the engine would for these keywords, before any work is done."""
        if (strength := effects.get("strength", 1)) != 1:
            from ..tiles import check_strength

            for export in [each for each in self._exports if each.manifest.model.strength] or self._exports:
                check_strength(export.manifest.model, strength, export.name)
        known = [setting.name for spec in self.specs for setting in spec.settings]
        for name in effects.get("settings") or ():
            if name not in known:
                raise ValueError(f"there is no setting {name!r}; {self.name} has {', '.join(known) or 'none'}")

    def engine(self, first: int = 0) -> Engine:
        """That of the models from the `first` on."""
        with self._loading:
            if first not in self._engines:
                self._engines[first] = Engine(self.sources[first:], self.choices)
            return self._engines[first]

    @property
    def facts(self) -> list[EngineFacts]:
        """Of each engine that was loaded."""
        with self._loading:
            return [EngineFacts(each.backend, each.precision, each.fallback) for each in self._engines.values()]

    def close(self) -> None:
        for engine in self._engines.values():
            engine.close()
