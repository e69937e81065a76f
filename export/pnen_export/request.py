"""What an export is asked for, and what it reports."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import Manifest, Variant, read_manifest
from pnen_runtime.exports.shipped import FOLDER

from .plans import PlanOptions

CALIBRATIONS = ("percentile", "minmax")
VISIBLE = "CUDA_VISIBLE_DEVICES"


@dataclass(frozen=True)
class Request:
    source: str
    """A checkpoint or an earlier export, as a path or a shipped name. For a module, the name of its class."""
    output: Path | None = None
    fp16: bool = False
    int8: bool = False
    calibration: str = "percentile"
    images: Path | None = None
    min_psnr: float | None = None
    attention: str | None = None
    """By default, windows for a checkpoint, and what a module's blocks have."""
    plan: PlanOptions = field(default_factory=PlanOptions)
    name: str | None = None
    """Of the files, if not the source's."""
    channels: int | None = None
    scale: int | None = None
    multiple: int | None = None
    context: int | None = None
    value_range: tuple[float, float] | None = None
    """Black and white as the network has them. Without this and `output_range`, they are found by trying it."""
    output_range: tuple[float, float] | None = None
    module: str | None = None
    """FILE.py:NAME, the class that the source's weights belong to."""
    take: str | None = None
    """The name or place of the output that is the picture."""
    settings: Mapping[str, float] = field(default_factory=dict)
    """The numbers that the network takes beside the picture."""
    frames: tuple[int, int] | None = None
    """The width and height of the frames that get a graph and a plan of their own."""

    def destination(self, source: Path, checkpoint_sha256: str | None) -> Path:
        """Beside the source, but never inside the package."""
        if self.output or source.parent.parent != FOLDER:
            return self.output or source.parent
        here = Path(f"{source.stem}.json")
        if here.exists() and read_manifest(here).about.get("checkpoint_sha256") != checkpoint_sha256:
            raise PnenError(
                f"{self.source} names the shipped model, which would replace your own {here}: "
                "name your file with its extension, or choose another -o"
            )
        return Path()


@dataclass(frozen=True)
class Result:
    path: Path
    """Of the manifest."""
    manifest: Manifest
    checked: tuple[Variant, ...]
    """The variants with what this run found. The manifest keeps earlier results for those that could not run."""


def is_visible(device: int) -> bool:
    visible = os.environ.get(VISIBLE)
    return device >= 0 and (visible is None or device <= visible.count(","))


@contextmanager
def on_device(device: int | None) -> Iterator[None]:
    """Entered before CUDA starts, this reaches the builder and every GPU back end in the gate."""
    visible = os.environ.get(VISIBLE)
    if device is None:
        yield
        return
    if not is_visible(device):
        raise ValueError(f"device {device} is not among the visible GPUs")
    os.environ[VISIBLE] = str(device) if visible is None else visible.split(",")[device]
    try:
        yield
    finally:
        del os.environ[VISIBLE]
        os.environ.update({} if visible is None else {VISIBLE: visible})
