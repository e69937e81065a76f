"""The plain route: tiles, FP16 and memory for a graph of which we know only what running it shows."""

import logging
import math
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto, numpy_helper

from pnen_calibration.context import least_context, usable_context
from pnen_calibration.samples import Trial, as_batch, is_photo, on_images, photo, trials
from pnen_calibration.search import MARGIN_DB
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import Manifest
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_training.data.tasks import Task

from ...checking.gate import Outcome, describe_failure
from ...checking.seams import tiles_match
from ...graphs.ends import io_shapes, signed
from ...graphs.memory import SLACK
from ...package.staging import Stage
from ...package.variants import Draft, Drafts
from ...request import Request
from ...sources.onnx_session import Outputs, open_session
from ...sources.theirs.onnx_file import opset_of
from ..route import FADED_CONTEXT, FURTHEST, Evidence
from .graph import PlainGraph
from .precision import body, choices, narrowed
from .tensors import ImageTensors

log = logging.getLogger("pnen")

WINDOWS = 64
"""Tiles start on a multiple of this, as the windows and strides of the usual architectures do."""
STRIP = 32
"""The context is measured on a strip that is this wide."""
LONG = 4096
"""A graph that reads the image's size is compared with its tiles on a strip of this length."""
UNPROVABLE = ("GlobalAveragePool", "GlobalMaxPool", "InstanceNormalization", "If", "Loop")
"""These read the whole image, or may do something else on an image that was not tried."""
MEASURED_SIDE = 128


class PlainRoute:
    known_fastest = False

    def __init__(self, graph: PlainGraph, tiles_well: bool = True) -> None:
        self.graph, self.tiles_well, self.model = graph, tiles_well, graph.whole()
        self.channels, self.scale, self.sizes = graph.channels, graph.scale, graph.sizes
        self._session, self._batch = open_session(self.model, "the plain graph"), cast(int | str, 1)
        with suppress(PnenError):
            if self._takes_batches(session := open_session(model := graph.whole("batch"), "the plain graph")):
                self.model, self._session, self._batch = model, session, "batch"

    def _takes_batches(self, session: Outputs) -> bool:
        """A stock graph may have one image baked in, or mix those of a batch, as by dividing by their maximum."""
        shape = 3, self.channels, *(self.sizes.fixed or self.sizes.size(17, 23))
        ranges = np.array([0.3, 1, 0.6])[:, None, None, None]
        batch = (np.random.default_rng(0).uniform(0.4, 0.7, shape) * ranges).astype(np.float32)
        alone, together = np.concatenate([self._session(image[None])[0] for image in batch]), session(batch)[0]
        return alone.shape == together.shape and np.allclose(alone, together, rtol=1e-5, atol=1e-5)

    def run(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._session(as_batch(image))[0][0].transpose(1, 2, 0)

    def describe(self, task: Task, context: int | None) -> ModelSpec:
        spec = partial(ModelSpec, task.name, self.channels, self.scale, "none", strength=task.strength)
        if fixed := self.sizes.fixed:
            context = context or max(1, min(FADED_CONTEXT, min(fixed) // 6))  # a guess, since no cut can be tried
            oblong = fixed if fixed[0] != fixed[1] else None
            return spec(1, context, tiling="faded", max_side=min(fixed), max_size=oblong)
        align, picture = math.lcm(self.sizes.multiple, WINDOWS), photo(task, self.channels)
        half, kinds = align * max(2, math.ceil(FURTHEST / align)), {x.op_type for x in self.graph.inner.graph.node}
        seamless = self.tiles_well and not self.sizes.square and kinds.isdisjoint(UNPROVABLE) and not self._pools()
        length = LONG if "Shape" in kinds else 0
        seamless = seamless and tiles_match(self.run, picture, align, self.sizes.multiple, half, length)
        if seamless and not context:
            context = least_context(self.run, picture, align, half, STRIP, task.strength)
        tiling = "seamless" if seamless else "faded"
        return spec(align, usable_context(context or FADED_CONTEXT, align), tiling=tiling)

    def _pools(self) -> bool:
        """Whether a node reduces over height and width. With small weights behind it, a strip may not show that."""
        graph = self.graph.inner.graph
        small = {x.name: numpy_helper.to_array(x).tolist() for x in graph.initializer if list(x.dims) == [2]}
        nodes = [node for node in graph.node if node.op_type.startswith("Reduce")]
        axes = [small.get(name, ()) for node in nodes for name in node.input[1:]]
        axes += [list(x.ints) for node in nodes for x in node.attribute if x.name == "axes"]
        return any(sorted(axis % 4 for axis in both) == [2, 3] for both in axes)

    def draft(self, request: Request, spec: ModelSpec, evidence: Evidence, limits: Mapping[str, float]) -> Drafts:
        samples, extremes, reference = evidence
        tensors, judged = ImageTensors(self.model), self._fitted(trials(samples, spec.strength))
        expected = {name: trial.result(on_images(reference)) for name, trial in judged.items()}

        def worst(chosen: Set[int], kind: int, names: Iterable[str] = judged) -> float:
            run = open_session(narrowed(tensors, chosen, kind, simulated=True), "the simulation", literally=True)
            results = {x: judged[x].result(on_images(lambda batch: run(batch)[0])) for x in names}
            with np.errstate(invalid="ignore", over="ignore"):
                return min(np.nan_to_num(psnr(results[x], expected[x]), nan=-math.inf) for x in results)

        size = self.sizes.size(MEASURED_SIDE, MEASURED_SIDE)
        live = tensors.live_bytes(np.full((1, self.channels, *size), 0.5, np.float32)) / math.prod(size)

        def drafted(precision: str, model: ModelProto) -> Draft:
            memory = dict.fromkeys(("cpu", "cuda", "tensorrt"), math.ceil(SLACK["portable"] * live))
            return Draft(precision, partial(signed, model), memory)

        drafts = dict.fromkeys(("", ".fused"), drafted("fp32", self.model))
        simulated = {"bf16": float(worst(set(body(tensors)), TensorProto.BFLOAT16))}
        if request.fp16:
            peaks = tensors.peaks(
                as_batch(trial.image) for trial in self._fitted(trials(extremes | samples, spec.strength)).values()
            )
            for chosen in choices(tensors, peaks):
                simulated["fp16"] = float(worst(chosen, TensorProto.FLOAT16))
                if simulated["fp16"] >= limits["fp16"] + MARGIN_DB:
                    break
            if simulated["fp16"] < limits["fp16"]:
                raise PnenError(
                    f"fp16 fails the gate with {simulated['fp16']:.1f} dB, below {limits['fp16']:g}, even with only "
                    "the inner convolutions and products in fp16"
                )
            log.info("fp16: %d of the %d nodes that could take it", len(chosen), len(body(tensors)))
            drafts |= dict.fromkeys((".fp16", ".fp16-fused"), drafted("fp16", narrowed(tensors, chosen)))
        return Drafts(
            drafts,
            simulated,
            {"shapes": io_shapes(self.channels, self.scale, self._batch), "opset": opset_of(self.model)},
            lambda: worst(set(body(tensors)), TensorProto.BFLOAT16, filter(is_photo, judged)),
        )

    def _fitted(self, found: Mapping[str, Trial]) -> dict[str, Trial]:
        """Each cut to the most that the graph takes."""
        height, width = self.sizes.fixed or (None, None)
        return {name: Trial(trial.image[:height, :width], trial.gain) for name, trial in found.items()}

    def explain(self, outcome: Outcome, manifest: Manifest, staged: Stage) -> str:
        return describe_failure(outcome.variant)
