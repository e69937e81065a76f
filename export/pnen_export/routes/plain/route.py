"""The plain route: tiles, FP16 and memory for a graph of which we know only what running it shows."""

import logging
import math
from collections.abc import Mapping, Set
from functools import partial

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto
from torch import Tensor

from pnen_calibration.context import least_context
from pnen_calibration.samples import Samples, Trial, photo, trials
from pnen_calibration.search import MARGIN_DB
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import Manifest
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_training.data.tasks import Task

from ...checking.gate import Outcome, describe_failure
from ...graphs.ends import io_shapes, signed
from ...graphs.memory import SLACK
from ...package.staging import Stage
from ...package.variants import Draft, Drafts
from ...request import Request
from ...sources.onnx_session import open_session
from ...sources.theirs.onnx_file import opset_of
from ..route import FADED_CONTEXT
from .graph import PlainGraph
from .precision import body, choices, narrowed
from .tensors import ImageTensors

log = logging.getLogger("pnen")

WINDOWS = 64
"""Tiles start on a multiple of this, as the windows and strides of the usual architectures do."""
FURTHEST, STRIP = 256, 32
"""A network is tried on a strip that goes on for this long on each side of a cut, and is this wide."""
POOLING = ("GlobalAveragePool", "GlobalMaxPool", "InstanceNormalization")
UNMOVED = 2e-5
"""A result that changes by less has only been rounded otherwise."""
MEASURED_SIDE = 128


def _batch(image: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.ascontiguousarray(image.transpose(2, 0, 1)[None])


class PlainRoute:
    known_fastest = False

    def __init__(self, graph: PlainGraph, tiles_well: bool = True) -> None:
        self.graph, self.tiles_well, self.model = graph, tiles_well, graph.whole()
        self.channels, self.scale = graph.channels, graph.scale
        self._session = open_session(self.model, "the plain graph")

    def padded(self, batch: Tensor) -> Tensor:
        return self.graph.padding(batch)

    def _run(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._session(_batch(image))[0][0].transpose(1, 2, 0)

    def describe(self, task: Task, context: int | None) -> ModelSpec:
        spec = partial(ModelSpec, task.name, self.channels, self.scale, "none", strength=task.strength)
        if fixed := self.graph.padding.fixed:
            context = context or max(1, min(FADED_CONTEXT, min(fixed) // 6))  # a guess, since no cut can be tried
            return spec(1, context, tiling="faded", max_side=min(fixed))
        align, picture = math.lcm(self.graph.padding.multiple, WINDOWS), photo(task, self.channels)
        half = align * max(2, math.ceil(FURTHEST / align))
        seamless = self.tiles_well and not self.graph.padding.square and not self._reads_all(picture, 2 * half)
        if seamless and not context:
            context = least_context(self._run, picture, align, half, STRIP, task.strength)
            seamless, context = context < half, context if context < half else None
        return spec(
            align, align * math.ceil((context or FADED_CONTEXT) / align), tiling="seamless" if seamless else "faded"
        )

    def _reads_all(self, picture: NDArray[np.float32], length: int) -> bool:
        """Whether the graph has an operator that does, or one end of a strip changes the result at the other."""
        if any(node.op_type in POOLING for node in self.model.graph.node):
            return True
        strip = np.pad(picture[200 : 200 + STRIP], ((0, 0), (0, length), (0, 0)), "symmetric")[:, :length]
        changed = np.concatenate([strip[:, : -length // 8], 1 - strip[:, -length // 8 :]], axis=1)
        before, after = (self._run(image)[:, : length // 8 * self.scale] for image in (strip, changed))
        return bool(np.abs(before - after).max() > UNMOVED * max(1, np.abs(before).max()))

    def draft(
        self, request: Request, spec: ModelSpec, samples: Samples, extremes: Samples, limits: Mapping[str, float]
    ) -> Drafts:
        tensors, judged = ImageTensors(self.model), self._fitted(trials(samples, spec.strength))
        expected = [trial.shrunk(self._run(trial.image)) for trial in judged]

        def worst(chosen: Set[int], kind: int) -> float:
            run = open_session(narrowed(tensors, chosen, kind, simulated=True), "the simulation", literally=True)
            results = (trial.shrunk(run(_batch(trial.image))[0][0].transpose(1, 2, 0)) for trial in judged)
            with np.errstate(invalid="ignore", over="ignore"):
                return min(np.nan_to_num(psnr(*both), nan=-math.inf) for both in zip(results, expected, strict=True))

        size = self.graph.padding.size(MEASURED_SIDE, MEASURED_SIDE)
        live = tensors.live_bytes(np.full((1, self.channels, *size), 0.5, np.float32)) / math.prod(size)

        def drafted(precision: str, model: ModelProto) -> Draft:
            memory = dict.fromkeys(("cpu", "cuda", "tensorrt"), math.ceil(SLACK["portable"] * live))
            return Draft(precision, partial(signed, model), memory)

        drafts = dict.fromkeys(("", ".fused"), drafted("fp32", self.model))
        simulated = {"bf16": float(worst(set(body(tensors)), TensorProto.BFLOAT16))}
        if request.fp16:
            peaks = tensors.peaks(
                _batch(trial.image) for trial in self._fitted(trials(extremes | samples, spec.strength))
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
            drafts, simulated, {"shapes": io_shapes(self.channels, self.scale, 1), "opset": opset_of(self.model)}
        )

    def _fitted(self, found: Mapping[str, Trial]) -> list[Trial]:
        """Each cut to the most that the graph takes."""
        height, width = self.graph.padding.fixed or (None, None)
        return [Trial(trial.image[:height, :width], trial.gain) for trial in found.values()]

    def explain(self, outcome: Outcome, manifest: Manifest, staged: Stage) -> str:
        return describe_failure(outcome.variant)
