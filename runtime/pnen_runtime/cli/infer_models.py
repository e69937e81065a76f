"""From the --engine and --strength of `pnen-infer` to its models."""

import os
from collections.abc import Sequence
from typing import Any

from click import UsageError

from .console import log


def models_named(given: Sequence[str]) -> list[str]:
    """From each use of --engine. As with any flag the last one counts, but here both may have been meant."""
    *dropped, text = given or ["l0"]
    if dropped and set(dropped) != {text}:
        log.warning("only the last --engine is used; to run each in turn, write --engine %s", ",".join(given))
    names = [text] if os.path.isfile(text) else text.split(",")  # noqa: PTH113
    if "" in names:
        raise UsageError(f"--engine {text!r} has an empty name")
    return names


def effects_for(models: Sequence[str], strength: float, wrap: bool) -> list[dict[str, Any]]:
    """The keywords for each model. The strength is for those that have one, and must suit them."""
    strengths = [1.0] * len(models)
    if strength != 1:
        from ..exports.export_files import open_export
        from ..running.strength import check_strength

        exports = [open_export(model) for model in models]
        for index in [index for index, export in enumerate(exports) if export.manifest.model.strength] or [0]:
            try:
                check_strength(exports[index].manifest.model, strength, exports[index].name)
            except ValueError as error:
                raise UsageError(str(error)) from error
            strengths[index] = strength
    return [{"strength": each, "wrap": wrap} for each in strengths]
