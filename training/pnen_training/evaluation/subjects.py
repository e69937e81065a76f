"""What `pnen-eval` scores: a checkpoint in PyTorch, or an export on the runtime. Only the first needs torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pnen_runtime
from pnen_runtime.converting import as_export
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.finding import open_export
from pnen_runtime.tiles import check_strength

from ..data.tasks import Task
from .authors_method import Predictor, by_patches

if TYPE_CHECKING:
    from ..models.base import Model


@dataclass(frozen=True)
class Subject:
    task: Task | None
    channels: int | None
    predictors: dict[str, Predictor]
    """By attention scope."""
    model: "Model | None" = None
    scale: int = 1


def from_checkpoint(
    source: str, scopes: Sequence[str] | None, device: str, strength: float = 1.0, module: str | None = None
) -> Subject:
    from ..checkpoint import read_checkpoint
    from ..devices import find_device
    from ..models.copying import copy_on
    from ..models.own import load_module
    from .predictors import predictor, whole_spec

    checkpoint = read_checkpoint(source, module=load_module(module) if module else None)
    model = copy_on(checkpoint.model, find_device(device))
    check_strength(whole_spec(model, checkpoint.task), strength, source)
    predictors = {scope: predictor(model, scope, checkpoint.task, strength) for scope in scopes or ("window",)}
    return Subject(checkpoint.task, model.config.channels, predictors, model, model.config.scale)


def from_export(
    source: str, scopes: Sequence[str] | None, backend: str, precision: str, strength: float = 1.0
) -> Subject:
    manifest = open_export(source := as_export(source)).manifest
    spec = manifest.model
    check_strength(spec, strength, source)
    engine = partial(pnen_runtime.load(source, backend=backend, precision=precision), strength=strength)
    offered: dict[str, Predictor] = {} if spec.attention == "global" else {"window": engine}
    if spec.attention != "window":
        patches = partial(by_patches, engine, scale=spec.scale, enlargement=manifest.about.get("enlargement", 1))
        offered |= {"global": engine, "patches": patches}
    if missing := [scope for scope in scopes or () if scope not in offered]:
        raise PnenError(
            f"{source} was exported with {spec.attention} attention; for {missing[0]}, score its checkpoint"
        )
    predictors = {scope: offered[scope] for scope in scopes or [next(iter(offered))]}
    return Subject(Task(spec.task, manifest.about.get("task_options", {})), spec.channels, predictors, scale=spec.scale)
