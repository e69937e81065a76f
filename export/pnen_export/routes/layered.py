"""The route through our own list of layers, which gives our kernels, INT8, and a layer's name for any failure."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pnen_calibration import bf16
from pnen_calibration.context import measure_context, usable_context
from pnen_calibration.fp16 import choose_for_half_sums, choose_fp16
from pnen_calibration.int8 import choose_int8
from pnen_calibration.layers import Layer, LayerGraph
from pnen_calibration.layers.geometry import alignment, reach
from pnen_calibration.layers.operators import OPERATORS
from pnen_calibration.ranges import measure_ranges
from pnen_calibration.samples import Run, Trial, contrast, is_photo, on_images, patterns, photo, trials
from pnen_calibration.search import Judge
from pnen_calibration.simulation import FP32, Precisions, simulate
from pnen_runtime.backends import probe_kernels
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.manifest import Manifest
from pnen_runtime.exports.spec import INPUT, ModelSpec
from pnen_training.data.tasks import Task

from ..checking import divergence
from ..checking.gate import Outcome, describe_failure
from ..checking.seams import tiles_match
from ..graphs.chains import lags
from ..graphs.ends import io_shapes
from ..graphs.fusion import steps
from ..graphs.kernels import KernelWriter
from ..graphs.memory import bytes_per_pixel, kernel_bytes_per_pixel, plan_bytes_per_pixel
from ..graphs.writer import OPSET, GraphWriter
from ..package.staging import Stage
from ..package.variants import Draft, Drafts, key_of
from ..request import Request
from ..sources.onnx_session import open_session
from ..sources.tracing.remembering import SETTLING_FRAMES
from .route import FADED_CONTEXT, FURTHEST, Evidence

log = logging.getLogger("pnen")

GRAPHS = {
    "": ("fp32", "portable"),
    ".fused": ("fp32", "mha"),
    ".kernels": ("fp32", "kernels"),
    ".fp16": ("fp16", "sdpa"),
    ".fp16-fused": ("fp16", "mha"),
    ".fp16-sums": ("fp16-sums", "sdpa"),
    ".int8": ("int8", "sdpa"),
    ".int8-fp32": ("int8", "sdpa"),  # FP32 between the convolutions: the casts of FP16 cost OpenVINO a third more time
}
"""The precision and the form of each `NAME<key>.onnx`."""
ROOM_FOR_INT8_DB = 6.0
"""The FP16 layers of an INT8 graph may cause a quarter of the error that its gate allows."""
MOSTLY_FUSED = 0.3
"""If the layers that no convolution fuses write more than this share of all values, our kernels may lose."""


class LayeredRoute:
    def __init__(self, graph: LayerGraph, tiles_well: bool = True, ours: bool = False) -> None:
        """One of `ours` is built so that tiles match."""
        self.graph, self.tiles_well, self.ours = graph, tiles_well, ours
        self.channels, self.scale, self.sizes = graph.channels, graph.scale, graph.sizes
        self.memory_frames = SETTLING_FRAMES if graph.layers[INPUT].channels > graph.channels else 0
        self._writers: dict[str, GraphWriter] = {}

    @property
    def known_fastest(self) -> bool:
        def values(layer: Layer) -> float:
            return layer.channels * float(layer.zoom) ** 2

        left = (step for step in steps(self.graph).values() if isinstance(step, Layer) and step.op != "attention")
        body = set(self.graph.body())
        total = sum(values(self.graph.layers[name]) for name in body)
        return sum(values(layer) for layer in left if layer.name in body) <= MOSTLY_FUSED * total

    @cached_property
    def _fastest(self) -> Run:
        """Most of an export's arithmetic is in trying sizes and tiles, which the kernels do three times as fast."""
        try:
            probe_kernels()
        except PnenError:
            return partial(simulate, self.graph)
        header = GraphHeader(ModelSpec("", self.channels, self.scale, "none", 1, 1), "fp32", 1)
        session = open_session(KernelWriter(self.graph).model(header), "the kernels' graph", kernels=True)
        return on_images(lambda batch: session(batch)[0], self.graph.layers[INPUT].channels)

    def run(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._fastest(image)

    def describe(self, task: Task, context: int | None) -> ModelSpec:
        graph, layers = self.graph, self.graph.layers.values()
        blocks = [(layer.zoom, layer.options["module"]) for layer in layers if layer.op == "attention"]
        whole = [(zoom, module) for zoom, module in blocks if module.scope == "global"]
        scores = sum(float(zoom) ** 4 / scale**2 for zoom, block in whole if not block.pools for scale in block.scales)
        align = alignment(graph)
        if whole:
            tiling, context = "never", align
        elif enough := self._seamless_context(task, context):
            tiling, context = "seamless", enough
        else:
            tiling, context = "faded", context or FADED_CONTEXT
        scope, context = "global" if whole else "window" if blocks else "none", usable_context(context, align)
        return ModelSpec(
            task.name,
            self.channels,
            self.scale,
            scope,
            align,
            context,
            float(scores),
            task.strength,
            tiling,
            memory_frames=self.memory_frames,
        )

    def _seamless_context(self, task: Task, told: int | None) -> int | None:
        """None unless tiles are shown to match the whole image."""
        graph, picture = self.graph, photo(task, self.channels)
        if not self.tiles_well or any(OPERATORS[x.op].reads_all for x in graph.layers.values() if x.inputs):
            return None
        if self.memory_frames:  # the last frame lies a few pixels away
            picture = np.dstack([picture, self.run(np.roll(picture, (3, 5), (0, 1)))])
        context = told or measure_context(graph, lambda x: self.run(x)[..., : self.channels], picture, task.strength)
        if not context or self.ours:
            return context
        gap = min(reach(graph), max(FURTHEST, 3 * context))
        return context if tiles_match(self.run, picture, alignment(graph), graph.multiple, gap) else None

    def draft(self, request: Request, spec: ModelSpec, evidence: Evidence, limits: Mapping[str, float]) -> Drafts:
        graph, trials_of = self.graph, partial(trials, strength=spec.strength, memory_frames=spec.memory_frames)
        judge = Judge(graph, trials_of(evidence.samples), on_images(evidence.reference, spec.input_channels))
        reduced, simulated = _calibrate(request, judge, trials_of(evidence.extremes | evidence.samples), limits)
        simulated["bf16"] = bf16.openvino_score(judge)
        behind, fine = lags(graph), patterns(photo(Task("pairs"), spec.channels))
        limit = bf16.contrast_limit(graph, self.run, fine, limits["bf16"], behind)
        in_bf16 = judge.among(lambda _, trial: contrast(trial.image) <= limit)
        exact, simulated["bf16.kernels"] = bf16.choose_for_kernels(in_bf16, limits["bf16"], behind)
        drafts: dict[str, Draft] = {}
        for key, (precision, form) in GRAPHS.items():
            if precision not in reduced:
                continue
            if form == "mha" and spec.attention != "window":  # there is only one form, so the plain file serves
                drafts[key] = drafts["" if precision == "fp32" else ".fp16"]
                continue
            chosen, half = reduced[precision], reduced[precision].half
            chosen = replace(chosen, half=frozenset()) if key == ".int8-fp32" else chosen
            self._writers[key] = (
                KernelWriter(graph, exact, limit) if form == "kernels" else GraphWriter(graph, form, chosen)
            )
            memory = {
                "cpu": kernel_bytes_per_pixel(graph) if form == "kernels" else bytes_per_pixel(graph, form),
                "cuda": bytes_per_pixel(graph, "mha" if form == "kernels" else form, half),
                "tensorrt": plan_bytes_per_pixel(graph, half),
            }
            drafts[key] = Draft(
                precision.removesuffix("-sums"), self._writers[key].model, memory, kernels=form == "kernels"
            )
        learned = [name for name in graph.body() if graph.layers[name].learned]
        kept = {
            name: [layer for layer in learned if layer not in {*p.half, *p.int8}]
            for name, p in reduced.items()
            if name != "fp32"
        }
        return Drafts(
            drafts,
            simulated,
            {
                "shapes": io_shapes(spec.output_channels, self.scale, planes=spec.input_channels),
                "opset": OPSET,
                "kept_in_fp32": kept,
            },
            lambda: bf16.kernel_score(in_bf16.among(lambda name, _: is_photo(name)), behind),
        )

    def explain(self, outcome: Outcome, manifest: Manifest, staged: Stage) -> str:
        variant, image, message = outcome.variant, outcome.worst_sample, describe_failure(outcome.variant)
        if image is None:
            return message
        writer = self._writers[key_of(variant.graph, staged.name)]
        if variant.backend == "tensorrt":  # a plan has no inner outputs
            found, message = divergence.simulated(self.graph, image, writer.precisions), f"{message}; in simulation"
        else:
            found = divergence.executed(writer, variant, manifest, staged.folder / variant.graph.name, image)
        layer = divergence.first_divergence(divergence.simulated(self.graph, image), found, variant.check.min_psnr or 0)
        return f"{message}{',' if variant.backend == 'tensorrt' else ';'} {layer}"


def _calibrate(
    request: Request, judge: Judge, widest_trials: Mapping[str, Trial], limits: Mapping[str, float]
) -> tuple[dict[str, Precisions], dict[str, float]]:
    """The layers of each precision that was asked for, and its worst PSNR in simulation."""
    graph, reduced, simulated = judge.graph, {"fp32": FP32}, dict[str, float]()
    if request.fp16 or request.int8:
        widest = measure_ranges(graph, widest_trials)
        half, score = choose_fp16(judge, widest, limits["fp16"])
    if request.fp16:
        reduced["fp16"], simulated["fp16"] = half, score
        fewer, simulated["fp16-sums"] = choose_for_half_sums(judge, half, limits["fp16"])
        reduced |= {"fp16-sums": fewer} if fewer != half else {}
    if request.int8:
        if score < limits["int8"] + ROOM_FOR_INT8_DB:
            half, _ = choose_fp16(judge, widest, limits["int8"] + ROOM_FOR_INT8_DB)
        ranges = measure_ranges(graph, judge.trials)
        reduced["int8"], simulated["int8"] = choose_int8(judge, ranges, request.calibration, limits["int8"], half)
    for name in sorted(reduced.keys() & {"fp16", "int8"}):
        if simulated[name] < limits[name]:
            image = judge.trials[judge.worst(reduced[name])[1]].image
            expected, found = (divergence.simulated(graph, image, precisions) for precisions in (FP32, reduced[name]))
            raise PnenError(
                f"{name} fails the gate with {simulated[name]:.1f} dB, below {limits[name]:g}, even with a single "
                f"layer in {name}; {divergence.first_divergence(expected, found, limits[name])}"
            )
    return reduced, simulated
