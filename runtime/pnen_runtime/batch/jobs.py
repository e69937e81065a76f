"""One input on its way to one output, and how that ended."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ..errors import PnenError
from ..images.formats import Format
from ..images.limits import MAX_PIXELS

COMPARISON = "_compare"
"""Added to an output's name for the picture of before and after."""


@dataclass(frozen=True)
class Settings:
    """What all the jobs of a run share."""

    quality: int | None = None
    max_pixels: int = MAX_PIXELS
    range: tuple[float, float] | None = None
    """The lowest and highest tone, in place of what each file says or suggests."""
    fast_encode: bool = False
    width: int | None = None
    """To which each result is resized."""
    effects: Mapping[str, Any] = field(default_factory=dict)
    """Keywords for the engine, such as `strength`."""
    start: float = 0
    duration: float = math.inf
    """The stretch of each clip, in seconds."""


@dataclass(frozen=True, slots=True)
class Job:
    source: Path | None
    """None is standard input."""
    output: Path | None
    """None is standard output."""
    format: Format | None = None
    """None is the input's own."""
    compare: bool = False
    skip: bool = False
    problem: str | None = None
    """Why it cannot run, where that is known beforehand."""
    video: bool = False
    """The source is a clip, and the output's extension chooses the container."""
    head: bytes = b""
    """What has been read of standard input, to tell a clip from a picture."""

    @property
    def name(self) -> str:
        return str(self.source or "standard input")

    @property
    def comparison(self) -> Path | None:
        return self.output.with_stem(self.output.stem + COMPARISON) if self.compare and self.output else None

    @property
    def files(self) -> list[Path]:
        """What it writes."""
        return [path for path in (self.output, self.comparison) if path]

    def is_done(self) -> bool:
        return bool(self.files) and all(map(os.path.isfile, self.files))


@dataclass(frozen=True)
class Outcome:
    job: Job
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    notices: tuple[str, ...] = ()
    """What the output does not hold of the input."""
    size: tuple[int, int] | None = None
    """The output's width and height."""
    seconds: float | None = None
    """The time in the engine."""
    frames: int = 1
    """Or pages."""
    disk_full: bool = False


class RunFailed(PnenError):
    """What is wrong is no one input's fault, and ends the run."""


class FileSet:
    """Existing files, recognised under any name: through links, and where the file system ignores case."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._known = set(map(_identity, paths))

    def add(self, path: Path) -> None:
        self._known.add(_identity(path))

    def __contains__(self, path: Path) -> bool:
        return (identity := _identity(path)) is not None and identity in self._known


def size_of(path: Path | None) -> int | None:
    with suppress(OSError):
        return path.stat().st_size if path else None
    return None


def _identity(path: Path) -> tuple[int, int | str] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino or os.path.normcase(path.resolve())  # some network drives number no files
