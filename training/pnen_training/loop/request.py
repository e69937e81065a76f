"""What a training run is asked for."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from ..data.pairs import Pair


@dataclass(frozen=True)
class Taught:
    """Pairs that a teacher network made, in place of those of the folders."""

    training: list[Pair]
    validation: list[Pair]
    history: dict[str, Any]


@dataclass(frozen=True)
class Request:
    """The dictionaries hold only what was given, so the rest can come from a checkpoint."""

    task: str
    data: tuple[Path, ...]
    output: Path
    targets: Path | None = None
    task_options: dict[str, float] = field(default_factory=dict)
    model_options: dict[str, Any] = field(default_factory=dict)
    recipe_options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    init: str | None = None
    resume: bool = False
    overwrite: bool = False
    module: nn.Module | None = None
    """The model to train, in place of a new one. It gets the weights of `init`, if there is one."""
    after: tuple[str, ...] = ()
    """The layers of `init` that get a block."""
    freeze: bool = False
    taught: Taught | None = None
    began: float = field(default_factory=time.monotonic)
    """A run's minutes count from then."""
