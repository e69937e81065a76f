"""The graphs of an export, and the order in which back ends try them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from onnx import ModelProto

from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.manifest import Check, File, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec

from ..graphs.memory import OPENVINO_FACTOR
from .implied import with_webgpu
from .staging import ASIDE, Stage

VARIANTS = (
    ("tensorrt", "int8", ".int8", True),
    ("tensorrt", "fp16", ".fp16", True),
    ("tensorrt", "fp32", "", True),
    ("cuda", "fp16", ".fp16-fused", True),
    ("cuda", "fp32", ".fused", True),
    ("cpu", "bf16", ".kernels", True),
    ("cpu", "fp32", ".kernels", True),
    ("openvino", "int8", ".int8-fp32", True),
    # Not the fused graph: onnxruntime-openvino lacks its attention, and then leaves most other nodes to the CPU too.
    ("openvino", "bf16", "", True),
    ("openvino", "fp32", "", True),
    ("cpu", "fp32", ".fused", True),
    ("cpu", "fp32", "", True),
    # The CPU provider computes these in FP32, so they are no faster. Running them checks the graphs themselves.
    ("cpu", "fp16", ".fp16", False),
    ("cpu", "fp16", ".fp16-fused", False),
    ("cpu", "fp16", ".fp16-sums", False),
    ("cpu", "int8", ".int8-fp32", False),
    ("cpu", "int8", ".int8", False),
)
"""Back end, precision, graph, and whether `--precision auto` may pick it; the fastest first. WebGPU follows CUDA."""


@dataclass(frozen=True, eq=False)
class Draft:
    """A graph that is ready to be written."""

    precision: str
    model: Callable[[GraphHeader], ModelProto]
    bytes_per_pixel: Mapping[str, int]
    """On `cpu`, `cuda` and `tensorrt`."""
    kernels: bool = False


@dataclass(frozen=True)
class Drafts:
    graphs: Mapping[str, Draft]
    """By the key of `NAME<key>.onnx`. One draft may serve several keys."""
    simulated: Mapping[str, float]
    """Each precision's worst PSNR in simulation; with a key after its name, on that graph."""
    about: Mapping[str, Any]
    bf16_on_photos: Callable[[], float]
    """Simulates BF16 on the built-in photos alone."""


def key_of(graph: File, name: str) -> str:
    """That of a graph of the export `name`."""
    return graph.name.removeprefix(name).replace(ASIDE, "").removesuffix(".onnx")


def write_variants(
    staged: Stage, spec: ModelSpec, drafts: Drafts, limits: Mapping[str, float], without_bf16: bool = False
) -> Manifest:
    files: dict[Draft, File] = {}
    for key, draft in drafts.graphs.items():
        if draft not in files:
            header = GraphHeader(spec, draft.precision, draft.bytes_per_pixel["cpu"], draft.kernels)
            files[draft] = staged.write(staged.free_name(f"{key}.onnx"), draft.model(header).SerializeToString())

    variants = []
    for backend, precision, key, auto in VARIANTS:
        if key in drafts.graphs and not (without_bf16 and precision == "bf16"):
            draft, score = drafts.graphs[key], drafts.simulated.get(precision + key, drafts.simulated.get(precision))
            check = Check(
                min_psnr=limits[precision], simulated_psnr=None if score is None else round(max(score, 0.0), 2)
            )
            memory = draft.bytes_per_pixel.get(backend) or round(draft.bytes_per_pixel["cpu"] * OPENVINO_FACTOR)
            variants.append(Variant(backend, precision, files[draft], memory, auto, draft.kernels, check))
    manifest = Manifest(spec, files[drafts.graphs[""]], tuple(dict.fromkeys(variants)))
    own = files[drafts.graphs[".fp16-sums"]] if ".fp16-sums" in drafts.graphs else None
    return with_webgpu(manifest, drafts.simulated.get("fp16-sums"), own)
