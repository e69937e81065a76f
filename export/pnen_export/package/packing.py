"""Packed exports, whose graphs read their weights from the checkpoint beside them. The shipped models are such.

Only packing needs onnx, so `--from` does without it.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.graph_header import METADATA_KEY
from pnen_runtime.exports.manifest import FORMAT_VERSION, File, Manifest, read_manifest

from . import protobuf as pb
from .staging import Stage, stage
from .weights import WIDENED, with_weights

FEWEST_VALUES = 256
"""A smaller tensor is shorter than a reference to it."""


def pack(manifest_path: Path, checkpoint: Path, destination: Path) -> Manifest:
    """Write the export and its checkpoint to `destination`, with one copy of each weight that they share."""
    manifest = replace(read_manifest(manifest_path), plan=None, frames=None)
    with stage(destination, manifest_path.stem) as staged:
        weights = staged.write(f"{staged.name}.pt", stored := checkpoint.read_bytes())

        def packed(graph: bytes) -> bytes:
            result = _refer_to(graph, weights.name, stored)
            if with_weights(result, stored) != graph:  # the gate's results must hold for what will run
                raise PnenError(f"a graph of {manifest_path} does not survive packing")
            return _with_header(result, weights)

        manifest = replace(_rewrite(manifest, manifest_path.parent, staged, packed), weights=weights)
        staged.publish(manifest)
    return manifest


def copy_whole(manifest: Manifest, folder: Path, staged: Stage) -> Manifest:
    """Copy an export to the stage, with each graph holding its own weights. The one for frames is left to be made."""
    for plan in filter(None, (manifest.plan, manifest.frames.plan if manifest.frames else None)):
        staged.write(plan.file.name, plan.file.verified(folder).read_bytes())
    if (path := manifest.verified_weights(folder)) is None:
        return _rewrite(manifest, folder, staged, bytes)
    stored = path.read_bytes()
    try:
        whole = _rewrite(manifest, folder, staged, lambda graph: _with_header(with_weights(graph, stored), None))
    except ValueError as error:
        raise PnenError(f"the graphs do not fit the weights in {path}") from error
    return replace(whole, weights=None)


def _rewrite(manifest: Manifest, folder: Path, staged: Stage, change: Callable[[bytes], bytes]) -> Manifest:
    graphs = {manifest.portable, *(variant.graph for variant in manifest.variants)}
    new = {file: staged.write(file.name, change(file.verified(folder).read_bytes())) for file in graphs}
    variants = tuple(replace(variant, graph=new[variant.graph]) for variant in manifest.variants)
    return replace(manifest, portable=new[manifest.portable], variants=variants)


def _refer_to(graph: bytes, location: str, stored: bytes) -> bytes:
    """Make external data of each tensor that `stored` has as FP16. One that BatchNorm was merged into is not there."""
    import onnx

    model, casts = onnx.load_from_string(graph), []
    for tensor in model.graph.initializer:
        values = onnx.numpy_helper.to_array(tensor)
        if values.dtype.kind != "f" or values.size < FEWEST_VALUES:
            continue
        with np.errstate(over="ignore"):
            half = values.astype("<f2")
        if not np.array_equal(half, values) or (offset := stored.find(half.tobytes())) < 0:
            continue
        if values.dtype != half.dtype:
            name = tensor.name + WIDENED.decode()
            casts.append(onnx.helper.make_node("Cast", [name], [tensor.name], to=tensor.data_type))
            tensor.name, tensor.data_type = name, onnx.TensorProto.FLOAT16
        onnx.external_data_helper.set_external_data(tensor, location, offset, half.nbytes)
        tensor.ClearField("raw_data")
    for cast in reversed(casts):
        model.graph.node.insert(0, cast)
    return model.SerializeToString()


def _with_header(model: bytes, weights: File | None) -> bytes:
    def changed(value: Any) -> Any:
        key, text = pb.entry(value)
        if key != METADATA_KEY.encode():
            return value
        header = json.loads(text)
        header |= {"format_version": FORMAT_VERSION, "weights": weights and asdict(weights)}
        return pb.encode([(pb.ENTRY_KEY, key), (pb.ENTRY_VALUE, json.dumps(header).encode())])

    return pb.encode((n, changed(value) if n == pb.MODEL_METADATA else value) for n, value in pb.fields(model))
