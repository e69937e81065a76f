"""What each of our ONNX files says about itself, so that one copied alone still runs."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ..errors import PnenError, first_line
from . import protobuf as pb
from .manifest import FORMAT, FORMAT_VERSION, File, parse_versioned
from .spec import ModelSpec
from .typed_json import from_json

METADATA_KEY = "pnen"


class Foreign(PnenError):
    """The file holds a network, but is no export."""

    @classmethod
    def of(cls, path: Path, what: str) -> "Foreign":
        return cls(f"{path} {what}; export it first: pnen-export --ckpt {path}")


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


def read_graph_header(path: Path) -> GraphHeader:
    try:
        fields = list(pb.strings(path.read_bytes()))
        entries = [pb.entry(value) for number, value in fields if number == pb.MODEL_METADATA]
    except OSError as error:
        raise PnenError(f"cannot read {path}: {first_line(error)}") from error
    except ValueError as error:
        raise PnenError(f"{path} is truncated, or is not an ONNX file") from error
    for key, text in entries:
        if key == METADATA_KEY.encode():
            try:
                return from_json(GraphHeader, parse_versioned(text, path, "export"), "header")
            except ValueError as error:
                raise PnenError(f"{path} is refused: {error}") from error
    raise Foreign.of(path, "was not written by pnen-export") if fields else PnenError(f"{path} is empty")
