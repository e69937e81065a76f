"""From a checkpoint or a module to a checked export."""

import logging
import math
import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from pnen_calibration import bf16
from pnen_calibration import samples as sample_images
from pnen_calibration.context import measure_context
from pnen_calibration.fp16 import choose_fp16
from pnen_calibration.int8 import choose_int8
from pnen_calibration.layers import LayerGraph, trace
from pnen_calibration.layers.geometry import alignment, stretching_layer
from pnen_calibration.layers.tracing import PrivateCopy, Told, plain_pytorch
from pnen_calibration.ranges import measure_ranges
from pnen_calibration.samples import Samples, trials
from pnen_calibration.search import Judge
from pnen_calibration.simulation import FP32, Precisions
from pnen_runtime.backends.session import onnxruntime
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import File, Manifest
from pnen_runtime.exports.shipped import resolve
from pnen_runtime.exports.spec import INPUT, ModelSpec
from pnen_runtime.version import __version__
from pnen_training.checkpoint import read_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.models.network import Network

from . import divergence
from .gate import Gate, Outcome, blocks_export, describe_failure, gates
from .graphs.chains import lags
from .graphs.writer import OPSET, GraphWriter, io_shapes
from .plans import can_build, preferred, with_plan
from .request import Request, Result
from .staging import Stage, stage
from .variants import write_variants

log = logging.getLogger("pnen")

ROOM_FOR_INT8_DB = 6.0
"""The FP16 layers of an INT8 graph may cause a quarter of the error that its gate allows."""


def export_checkpoint(request: Request) -> Result:
    path = resolve(request.source, ".pt")
    checkpoint, digest = read_checkpoint(path, request.attention or "window"), File.of(path).sha256
    if path.suffix.lower() in (".onnx", ".json", ".plan"):
        raise PnenError(f"{path} is a checkpoint that its own export would overwrite: rename it to end in .pt")
    request = replace(request, output=request.destination(path, digest), name=request.name or path.stem)
    return _export(checkpoint.model, checkpoint.task, request, {"checkpoint_sha256": digest})


def export_module(model: nn.Module, request: Request) -> Result:
    """Nothing is known of what a module does to an image, which is what the task `pairs` stands for."""
    return _export(model, Task("pairs"), request, {"module": type(model).__name__})


@plain_pytorch()
def _export(model: nn.Module, task: Task, request: Request, origin: Mapping[str, str]) -> Result:
    onnxruntime()  # nothing can be checked without it
    build_plan = can_build(request.plan)
    network = PrivateCopy(model, request.attention)
    graph = trace(network, Told(request.channels, request.scale, request.multiple))
    extremes = sample_images.built_in(task, graph.layers[INPUT].channels)
    samples = sample_images.from_folder(request.images, graph.layers[INPUT].channels) if request.images else extremes

    with stage(request.output or Path(), request.name or request.source) as staged:
        spec, limits = _describe(graph, task, request.context), gates(request.min_psnr, request.fp16 or request.int8)
        gate = Gate(spec, samples, partial(_reference, network, graph), "PyTorch")
        reduced, simulated, exact = _calibrate(request, graph, spec, samples, extremes, limits)
        manifest, writers = write_variants(staged, graph, spec, reduced, simulated, limits, exact)
        manifest = replace(manifest, about=_about(network.module, task, graph, reduced))
        if build_plan:
            manifest = with_plan(manifest, preferred(manifest, request.plan), staged, request.plan)
        checked = []
        for variant in manifest.variants:
            outcome = gate.check(variant, manifest, staged.folder)
            if blocks_export(outcome.variant):
                raise PnenError(_explain(outcome, writers[variant.graph.name], manifest, staged))
            checked.append(outcome.variant)
        about = {**manifest.about, **origin, "images": "own" if request.images else "built in"}
        manifest = replace(manifest, variants=tuple(checked), about=about)
        staged.publish(manifest)
    return Result(staged.destination / f"{staged.name}.json", manifest, manifest.variants)


def _reference(network: PrivateCopy, graph: LayerGraph, batch: NDArray[np.float32]) -> NDArray[np.float32]:
    """The module itself, on an image that is padded as the graphs pad it."""
    height, width = (length * graph.scale for length in batch.shape[2:])
    return network.result(graph.padded(torch.tensor(batch)))[:, :, :height, :width].float().numpy()


def _describe(graph: LayerGraph, task: Task, context: int | None) -> ModelSpec:
    blocks = [(layer.zoom, layer.options["module"]) for layer in graph.layers.values() if layer.op == "attention"]
    whole = [(zoom, module) for zoom, module in blocks if module.scope == "global"]
    scores = sum(float(zoom) ** 4 / scale**2 for zoom, module in whole if not module.pools for scale in module.scales)
    if stretching := stretching_layer(graph):
        why = "has align_corners=True" if stretching.options["align_corners"] else "is by no whole factor"
        message = "%s %s, which tiles cannot match: every image will run whole, whatever memory that takes"
        log.warning(message, stretching.name, why)
    scope = "global" if whole or stretching else "window" if blocks else "none"
    channels, align = graph.layers[INPUT].channels, alignment(graph)
    if scope == "global":
        context = align
    context = context or measure_context(graph, sample_images.photo(task, channels), task.strength)
    try:
        context = align * math.ceil(context / align)
        return ModelSpec(task.name, channels, graph.scale, scope, align, context, float(scores), task.strength)
    except ValueError as error:
        raise PnenError(str(error)) from error


def _calibrate(
    request: Request,
    graph: LayerGraph,
    spec: ModelSpec,
    samples: Samples,
    extremes: Samples,
    limits: Mapping[str, float],
) -> tuple[dict[str, Precisions], dict[str, float], frozenset[str]]:
    """The layers of each precision; its worst PSNR in simulation, with a key of `GRAPHS` on that graph; and the
    convolutions that our kernels never round."""
    judge, reduced = Judge(graph, trials(samples, spec.strength)), {"fp32": FP32}
    simulated = {"bf16": bf16.openvino_score(judge)}
    exact, simulated["bf16.kernels"] = bf16.choose_for_kernels(judge, limits["bf16"], lags(graph))
    if request.fp16 or request.int8:  # overflow is judged on the extremes too, whatever the user's images are like
        widest = measure_ranges(graph, trials(extremes | samples, spec.strength))
        half, score = choose_fp16(judge, widest, limits["fp16"])
    if request.fp16:
        reduced["fp16"], simulated["fp16"] = half, score
    if request.int8:
        if score < limits["int8"] + ROOM_FOR_INT8_DB:
            half, _ = choose_fp16(judge, widest, limits["int8"] + ROOM_FOR_INT8_DB)
        ranges = measure_ranges(graph, judge.trials)
        reduced["int8"], simulated["int8"] = choose_int8(judge, ranges, request.calibration, limits["int8"], half)
    for name in sorted(reduced.keys() - {"fp32"}):
        if simulated[name] < limits[name]:
            image = judge.trials[judge.worst(reduced[name])[1]].image
            expected, found = (divergence.simulated(graph, image, precisions) for precisions in (FP32, reduced[name]))
            raise PnenError(
                f"{name} fails the gate with {simulated[name]:.1f} dB, below {limits[name]:g}, even with a single "
                f"layer in {name}; {divergence.first_divergence(expected, found, limits[name])}"
            )
    return reduced, simulated, exact


def _about(model: nn.Module, task: Task, graph: LayerGraph, reduced: Mapping[str, Precisions]) -> dict[str, Any]:
    return {
        "task_options": dict(task.options),
        "parameters": sum(weight.numel() for weight in model.parameters()),
        "shapes": io_shapes(graph.layers[INPUT].channels, graph.scale),
        "enlargement": model.enlargement if isinstance(model, Network) else 1,
        "opset": OPSET,
        "kept_in_fp32": {
            name: [layer for layer in graph.body() if graph.layers[layer].learned and layer not in {*p.half, *p.int8}]
            for name, p in reduced.items()
            if name != "fp32"
        },
        "versions": {"pnen": __version__, "python": platform.python_version(), "onnxruntime": onnxruntime().__version__}
        | {package: version(package) for package in ("torch", "onnx")},
    }


def _explain(outcome: Outcome, writer: GraphWriter, manifest: Manifest, staged: Stage) -> str:
    variant, image, message = outcome.variant, outcome.worst_sample, describe_failure(outcome.variant)
    if image is None:
        return message
    if variant.backend == "tensorrt":  # a plan has no inner outputs
        found, message = divergence.simulated(writer.graph, image, writer.precisions), f"{message}; in simulation"
    else:
        found = divergence.executed(writer, variant, manifest, staged.folder / variant.graph.name, image)
    layer = divergence.first_divergence(divergence.simulated(writer.graph, image), found, variant.check.min_psnr or 0)
    return f"{message}{',' if variant.backend == 'tensorrt' else ';'} {layer}"
