"""Finding the first layer at which a variant leaves FP32 PyTorch."""

import math
import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray
from torch import Tensor

from pnen_calibration.layers import LayerGraph
from pnen_calibration.samples import as_batch
from pnen_calibration.simulation import FP32, Precisions, simulate
from pnen_runtime.backends import open_variant
from pnen_runtime.exports.manifest import File, Manifest, Variant
from pnen_runtime.exports.spec import INPUT, OUTPUT
from pnen_runtime.pixels.metrics import psnr

from ..graphs.writer import GraphWriter
from ..sources.onnx_session import open_session

SIDE = 128
"""Every layer's result is kept, so only this much of the image is used."""

Results = Mapping[str, NDArray[np.float32]]


def simulated(graph: LayerGraph, image: NDArray[np.float32], precisions: Precisions = FP32) -> Results:
    """Each layer's result in simulation."""
    results = {}

    def keep(name: str, values: Tensor) -> None:
        if name in graph.layers:
            results[name] = values.float().numpy()

    simulate(graph, np.ascontiguousarray(image[:SIDE, :SIDE]), precisions, keep)
    return results


def executed(
    writer: GraphWriter, variant: Variant, manifest: Manifest, source: Path, image: NDArray[np.float32]
) -> Results:
    """Each layer's result on the variant's own onnxruntime back end, from its graph with more outputs."""
    model = onnx.load(source)
    computed = {tensor for node in model.graph.node for tensor in node.output}
    names = {name: writer.tensors[name] for name in writer.graph.layers if writer.tensors.get(name) in computed}
    model.graph.output.extend(onnx.ValueInfoProto(name=x) for x in dict.fromkeys(names.values()) if x != OUTPUT)
    batch = as_batch(image[:SIDE, :SIDE])
    on_cpu = open_session(model, source.name, kernels=variant.kernels)(batch)  # which tells their shapes and types
    like = {output.name: result for output, result in zip(model.graph.output, on_cpu, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(model, path := Path(folder, source.name))
        with closing(open_variant(replace(variant, graph=File.of(path)), manifest, path.parent)) as backend:
            return {name: writer.as_planes(name, backend.fetch(batch, INPUT, x, like[x])) for name, x in names.items()}


def first_divergence(expected: Results, found: Results, min_psnr: float) -> str:
    """Names the first layer below `min_psnr`, taking each layer's own largest value as its peak."""
    scores = {}
    order = list(expected)
    for name, result in found.items():
        hidden = order.index(name) > 1 and order[order.index(name) - 1] not in found
        where = f"{name}, or one that is fused into it" if hidden else name
        right = expected[name][..., : result.shape[-2], : result.shape[-1]]  # the last layer may have cropped
        peak = float(np.abs(right).max()) or 1.0
        scores[name] = score = psnr(result.astype(np.float32) / peak, right / peak)
        if math.isnan(score):
            return f"the first layer with NaN or infinite values is {where}"
        if score < min_psnr:
            return f"the first layer that diverges is {where} ({score:.1f} dB)"
    worst = min(scores, key=scores.__getitem__)
    return f"no one layer diverges; the furthest is {worst} ({scores[worst]:.1f} dB)"
