"""What each of our ONNX files says about itself, so that one copied alone still runs."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .manifest import FORMAT, FORMAT_VERSION, File, Manifest, Variant, parse_versioned
from .spec import ModelSpec
from .typed_json import from_json

METADATA_KEY = "pnen"


@dataclass(frozen=True)
class GraphHeader:
    model: ModelSpec
    precision: str
    bytes_per_pixel: int
    kernels: bool = False
    weights: File | None = None
    frames: bool = False
    """It takes and gives 8-bit pixels."""

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)})

    @staticmethod
    def parse(text: str, path: Path) -> "GraphHeader":
        return from_json(GraphHeader, parse_versioned(text.encode(), path, "export"), "header")

    def alone(self, path: Path) -> Manifest:
        variant = Variant("cpu", self.precision, file := File.of(path), self.bytes_per_pixel, kernels=self.kernels)
        return Manifest(self.model, file, (variant,), weights=self.weights)
