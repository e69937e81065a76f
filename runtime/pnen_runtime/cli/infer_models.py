"""From the --engine and --strength of `pnen-infer` to its models."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from click import UsageError

from .console import log

if TYPE_CHECKING:
    from ..exports.finding import Export


class Models:
    """Those that run in turn, from each use of --engine. None is opened until something is asked about it."""

    def __init__(self, given: Sequence[str]) -> None:
        *dropped, text = given or ["l0"]
        if dropped and set(dropped) != {text}:  # as with any flag the last one counts, but both may have been meant
            log.warning("only the last --engine is used; to run each in turn, write --engine %s", ",".join(given))
        self._names = [text] if os.path.isfile(text) else text.split(",")  # noqa: PTH113
        if "" in self._names:
            raise UsageError(f"--engine {text!r} has an empty name")

    @cached_property
    def sources(self) -> list[str]:
        """For `load`. A network that is no export is exported here."""
        from ..converting import as_export

        return [as_export(name) for name in self._names]

    @cached_property
    def _exports(self) -> list["Export"]:
        from ..exports.finding import open_export

        return [open_export(source) for source in self.sources]

    @property
    def name(self) -> str:
        return "_".join(export.name for export in self._exports)

    @property
    def scale(self) -> int:
        return math.prod(export.manifest.model.scale for export in self._exports)

    @property
    def tasks(self) -> tuple[str, ...]:
        return tuple(export.manifest.model.task for export in self._exports)

    def effects(self, strength: float, wrap: bool) -> list[dict[str, Any]]:
        """The keywords for each. The strength is for those that have one, and must suit them."""
        from ..tiles import check_strength

        takers = [export for export in self._exports if export.manifest.model.strength] or self._exports
        for export in takers:
            try:
                check_strength(export.manifest.model, strength, export.name)
            except ValueError as error:
                raise UsageError(str(error)) from error
        return [{"strength": strength if export in takers else 1.0, "wrap": wrap} for export in self._exports]
