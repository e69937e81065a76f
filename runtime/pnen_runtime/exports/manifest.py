"""The manifest of an export, `NAME.json`. `docs/formats.md` has the layout."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import PnenError, first_line
from .spec import ModelSpec
from .typed_json import from_json

FORMAT = "pnen-export"
FORMAT_VERSION = 4

PASSED, FAILED, NOT_VALIDATED = "passed", "failed", "not validated"


class NotOurs(PnenError):
    """The file says nothing about an export, as opposed to something that must be refused."""


@dataclass(frozen=True)
class File:
    name: str
    sha256: str

    def __post_init__(self) -> None:
        if self.name in ("", ".", "..") or any(c in "/\\:" or c < " " for c in self.name):
            raise ValueError(f"{self.name!r} is not a file in the manifest's own folder")

    @classmethod
    def of(cls, path: Path) -> "File":
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        try:
            return cls(path.name, digest)
        except ValueError as error:
            raise PnenError(f"rename {path}: an export's name may not hold a colon or a backslash") from error

    def verified(self, folder: Path) -> Path:
        """The file's path in `folder`, once its content is shown to be what was exported."""
        path = folder / self.name
        try:
            if File.of(path) != self:
                raise PnenError(f"{self.name} is stale or damaged: its hash is not the manifest's")
        except FileNotFoundError:
            raise PnenError(f"{self.name} does not exist") from None
        except OSError as error:
            raise PnenError(f"cannot read {self.name}: {first_line(error)}") from error
        return path


@dataclass(frozen=True)
class Check:
    """What the gate found, against FP32 PyTorch."""

    status: str = NOT_VALIDATED
    min_psnr: float | None = None
    worst_psnr: float | None = None
    mean_psnr: float | None = None
    max_error: float | None = None
    simulated_psnr: float | None = None
    """The worst image with this precision's rounding imitated in PyTorch."""
    note: str = ""

    @property
    def trusted(self) -> bool:
        """Whether the variant passed, on its own back end or, where that could not run, in simulation."""
        if self.status != NOT_VALIDATED:
            return self.status == PASSED
        return self.simulated_psnr is None or self.simulated_psnr >= (self.min_psnr or 0)


@dataclass(frozen=True)
class Variant:
    """One way to run the model: a graph, on a back end, at a precision."""

    backend: str
    precision: str
    graph: File
    bytes_per_pixel: int
    """Working memory for each input pixel of a tile."""
    auto: bool = True
    """False for a variant that runs only when its precision is asked for."""
    kernels: bool = False
    """The graph uses libpnen's operators."""
    check: Check = Check()

    def __post_init__(self) -> None:
        if self.bytes_per_pixel < 1:
            raise ValueError("bytes_per_pixel must be positive")

    def __str__(self) -> str:
        return f"{self.backend} {self.precision} ({self.graph.name})"


@dataclass(frozen=True)
class Plan:
    """A TensorRT engine, and what it was built from and for."""

    file: File
    precision: str
    max_side: int
    tensorrt: str
    gpu: str
    compute_capability: str
    """Several, with spaces between, for TensorRT-RTX."""
    hardware_compatible: bool = False
    version_compatible: bool = False
    builder: str = "tensorrt"
    """Or "rtx", for TensorRT-RTX. `tensorrt` is the version of whichever it was; neither loads the other's plans."""


@dataclass(frozen=True)
class Frames:
    """A graph, and perhaps its plan, for 8-bit pictures of one size."""

    width: int
    height: int
    variants: tuple[Variant, ...]
    """One for each back end."""
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if not (1 <= self.width < 2**31 and 1 <= self.height < 2**31 and self.variants):
            raise ValueError(f"frames of {self.width}×{self.height} with {len(self.variants)} variants are not sane")


@dataclass(frozen=True)
class Manifest:
    model: ModelSpec
    portable: File
    variants: tuple[Variant, ...]
    """The fastest first."""
    plan: Plan | None = None
    about: dict[str, Any] = field(default_factory=dict)
    """For people: shapes, task options, versions of the build."""
    weights: File | None = None
    """In a packed export, the file that the graphs' weights are in."""
    frames: Frames | None = None

    def for_frames(self) -> "Manifest":
        """As a back end is to see it when it opens a variant for frames."""
        assert self.frames
        return replace(self, variants=self.frames.variants, plan=self.frames.plan)

    def all_variants(self) -> tuple[Variant, ...]:
        return self.variants + (self.frames.variants if self.frames else ())

    def files(self) -> set[File]:
        graphs = (variant.graph for variant in self.all_variants())
        plans = (plan.file for plan in (self.plan, self.frames.plan if self.frames else None) if plan)
        return {self.portable, *graphs, *plans, *filter(None, [self.weights])}

    def verified_weights(self, folder: Path) -> Path | None:
        try:
            return self.weights.verified(folder) if self.weights else None
        except PnenError as error:
            raise PnenError(f"{error}; the graphs keep their weights in it") from error

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}, indent=2) + "\n"


def parse_versioned(text: bytes, path: Path, what: str) -> dict[str, Any]:
    """A JSON object of our format, in a version that this release reads."""
    try:
        content = json.loads(text.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise PnenError(f"{path} is not in UTF-8: save it as that") from error
    except (ValueError, RecursionError) as error:
        raise NotOurs(f"{path} is truncated, or is not a pnen {what}: {first_line(error)}") from error
    if (
        not isinstance(content, dict)
        or content.get("format") != FORMAT
        or type(content.get("format_version")) is not int
    ):
        raise NotOurs(f"{path} is not a pnen {what}")
    if content["format_version"] > FORMAT_VERSION:
        raise PnenError(
            f"{path} has export format {content['format_version']}, and this pnen reads up to {FORMAT_VERSION}: "
            "upgrade pnen"
        )
    return content


def read_manifest(path: Path) -> Manifest:
    try:
        return from_json(Manifest, parse_versioned(path.read_bytes(), path, "manifest"), "manifest")
    except OSError as error:
        raise PnenError(f"cannot read {path}: {first_line(error)}") from error
    except ValueError as error:
        raise PnenError(f"{path} is refused: {error}") from error
