"""What a model learns: how an image becomes an input and a target."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.exports.spec import Strength
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.pixels.resize import bicubic

from ..choices import STRENGTHS
from ..task_table import TASKS, Stretch, TaskKind
from .teachers.cache import teach


@dataclass(frozen=True)
class Task:
    """A name from `TASKS`, and its options; those left out take their defaults."""

    name: str
    options: Mapping[str, float] = field(default_factory=dict)
    strength_from: str | None = None
    """A model that is fine-tuned on pairs keeps the strength of the task that it knew."""

    def __post_init__(self) -> None:
        for name in self.name, self.strength_from or self.name:
            if name not in TASKS:
                raise ValueError(f"task must be one of {', '.join(TASKS)}, got {name!r}")
        options = dict(self.kind.options)
        for key, value in self.options.items():
            if key not in options:
                raise ValueError(f"task {self.name} has no option {key}; it has {', '.join(options) or 'none'}")
            floor = 1 if key in ("kappa", "scale") else 0
            if not floor < value < math.inf:
                raise ValueError(f"{key} must be above {floor}, got {value}")
            if key == "quality" and not 1 <= value <= 100:
                raise ValueError(f"quality must be from 1 to 100, got {value}")
            options[key] = type(options[key])(value)
        object.__setattr__(self, "options", options)

    def __str__(self) -> str:
        options = ", ".join(f"{key}={value:g}" for key, value in self.options.items())
        return f"{self.name} ({options})" if options else self.name

    @property
    def kind(self) -> TaskKind:
        return TASKS[self.name]

    @property
    def scale(self) -> int:
        return int(self.options.get("scale", 1))

    @property
    def restores(self) -> bool:
        """Whether an image is its own target."""
        return not (self.kind.teacher or self.kind.reads_targets)

    @property
    def _stretch(self) -> Stretch | None:
        return TASKS[self.strength_from or self.name].stretch

    @property
    def strength(self) -> Strength | None:
        """The strengths that a model of this task serves, if it has any."""
        stretch = self._stretch
        return Strength(*STRENGTHS, stretch.exponent, stretch.mixes) if stretch else None

    def at(self, strength: float) -> "Task":
        """The task that a model of this one does at `strength`."""
        powers = self.kind.stretch.powers if self.kind.stretch and strength != 1 else {}
        return Task(self.name, {**self.options, **{key: self.options[key] * strength**p for key, p in powers.items()}})

    def teacher(self) -> Callable[..., NDArray[np.float32]]:
        return resolve_name(f"{__package__}.teachers.{self.kind.teacher}")

    def pair(self, image: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The input, before any noise, and the target for an H×W×C image."""
        if self.kind.teacher:
            return image, teach(self.name, self.teacher(), self.options, image)
        if self.scale == 1:
            return image, image
        height, width = (size // self.scale for size in image.shape[:2])
        image = image[: height * self.scale, : width * self.scale]
        return from_float(bicubic(to_float(image), height, width), image.dtype), image

    def add_noise(self, clean: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
        """The task's noise, if it has any."""
        return self._spoilt(self.kind.noise, clean, rng) if self.kind.noise else clean

    def spoil(
        self, source: NDArray[np.float32], target: NDArray[np.float32], rng: np.random.Generator
    ) -> NDArray[np.float32]:
        """What a model is given for a pair: its input, with all that the task does to one at random."""
        return self.add_noise(self._spoilt(self.kind.shrinking, target, rng) if self.kind.shrinking else source, rng)

    def stronger(
        self, clean: NDArray[np.float32], rng: np.random.Generator
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """An input and its target for the second pass, before the stretch."""
        assert self._stretch
        return resolve_name(f"{__package__}.{self._stretch.lesson}")(clean, rng)

    def _spoilt(self, function: str, image: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
        return resolve_name(f"{__package__}.{function}")(image, *self.options.values(), rng)
