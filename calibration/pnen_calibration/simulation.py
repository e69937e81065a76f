"""Running a layer graph with the number formats of another processor.

A CPU provider computes an FP16 graph in FP32, which hides overflow. Here every 16-bit weight, activation and attention
score is a real 16-bit tensor. Only the sums inside a convolution or matrix product are FP32, as on tensor cores;
with `half_sums`, they are 16-bit too, as in WebGPU's shaders.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnen_runtime.exports.spec import INPUT

from .half_sums import attend_with_half_sums, convolve_with_half_sums
from .layers import Layer, LayerGraph
from .samples import with_state
from .winograd import convolve_in_bf16

INT8_MAX = 127
SCORES_AT_ONCE = 1 << 22

Observer = Callable[[str, Tensor], None]
"""Sees each layer's result by its name, and an attention layer's scores as `NAME.scores`."""


@dataclass(frozen=True)
class Precisions:
    """Which layers leave FP32."""

    half: frozenset[str] = frozenset()
    int8: Mapping[str, float] = field(default_factory=dict)
    """Convolutions, each with the largest magnitude that its quantised input can hold. They may be `half` too."""
    half_type: torch.dtype = torch.float16
    half_sums: bool = False
    """The `half` layers round their running sums as well."""
    bf16_operands: frozenset[str] = frozenset()
    """Layers in which only the operands of the products are rounded, as in libpnen's kernels."""
    lags: Mapping[str, int] = field(default_factory=dict)
    """Those of them that a chain computes some lines behind, which moves Winograd's tiles up by as many."""


FP32 = Precisions()


def int8_steps(peaks: Tensor, dtype: torch.dtype) -> Tensor:
    """The scales that hold these magnitudes, as `dtype` stores them. In FP16, their reciprocals must fit too."""
    return (peaks / INT8_MAX).clamp(min=max(1e-14, torch.finfo(dtype).tiny)).to(dtype).float()


def quantize_weight(weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The weight rounded to symmetric INT8 levels, and their scale for each output channel."""
    scales = int8_steps(weight.abs().amax(dim=(1, 2, 3), keepdim=True), dtype)
    return (weight / scales).round() * scales, scales.flatten()


@torch.no_grad()
def simulate(
    graph: LayerGraph, image: NDArray[np.float32], precisions: Precisions = FP32, observe: Observer | None = None
) -> NDArray[np.float32]:
    """H×W×C to sH×sW×C."""
    image = with_state(image, graph.layers[INPUT].channels)
    units = [graph.units(length) for length in image.shape[:2]]
    values = {INPUT: graph.sizes.padded(torch.from_numpy(image)[None].permute(0, 3, 1, 2))}
    last_readers = graph.last_readers()
    for name, layer in graph.layers.items():
        if name != INPUT:
            dtype = precisions.half_type if name in precisions.half else torch.float32
            inputs = [values[source].to(dtype) for source in layer.inputs]
            if name in precisions.bf16_operands:
                values[name] = _run_on_bf16_operands(layer, inputs, units, precisions.lags.get(name, 0))
            elif precisions.half_sums and name in precisions.half:
                values[name] = _run_with_half_sums(layer, inputs, units).to(dtype)
            else:
                values[name] = _run(layer, inputs, units, precisions.int8.get(name), observe).to(dtype)
        if observe:
            observe(name, values[name])
        for source in set(layer.inputs):
            if last_readers[source] == name:
                del values[source]
    height, width = (length * graph.scale for length in image.shape[:2])
    return values[graph.output][0, :, :height, :width].permute(1, 2, 0).float().numpy()


def _run(
    layer: Layer, inputs: list[Tensor], units: list[int], int8_range: float | None, observe: Observer | None
) -> Tensor:
    if layer.op == "attention":
        return layer.run(inputs, units, attend=partial(_attend, name=f"{layer.name}.scores", observe=observe))
    dtype, inputs = inputs[0].dtype, [x.float() for x in inputs]
    rounded = {name: value.to(dtype).float() for name, value in layer.options.items() if torch.is_tensor(value)}
    if int8_range is not None:
        step = int8_steps(torch.tensor(int8_range), dtype)
        inputs = [(inputs[0] / step).round_().clamp_(-INT8_MAX - 1, INT8_MAX).mul_(step)]
        rounded["weight"] = quantize_weight(layer.options["weight"], dtype)[0]
    return layer.run(inputs, units, **rounded)


def _run_with_half_sums(layer: Layer, inputs: list[Tensor], units: list[int]) -> Tensor:
    if layer.op in ("conv", "general_conv"):
        return convolve_with_half_sums(inputs[0], **layer.options)
    if layer.op == "attention":
        return layer.run(inputs, units, attend=attend_with_half_sums)
    return _run(layer, inputs, units, None, None)


def _run_on_bf16_operands(layer: Layer, inputs: list[Tensor], units: list[int], lag: int) -> Tensor:
    options = layer.options
    if layer.op == "conv":
        weight, dilation = options["weight"], options["dilation"]
        if (weight.shape[-1], options["stride"], *options["pads"]) == (3, 1, *[dilation] * 4):
            return convolve_in_bf16(inputs[0], weight, options["bias"], dilation, lag)
        layer = replace(layer, options=options | {"weight": weight.bfloat16()})
    return _run(layer, [x.bfloat16().float() for x in inputs], units, None, None)


def _attend(query: Tensor, key: Tensor, value: Tensor, name: str, observe: Observer | None) -> Tensor:
    results, keys, values = [], key.float().mT, value.float()
    for chunk in query.split(max(1, SCORES_AT_ONCE // (len(key) * key.shape[1])), dim=1):
        scores = (chunk.float() @ keys).to(query.dtype)
        if observe:
            observe(name, scores)
        results.append((scores.softmax(-1).float() @ values).to(query.dtype))
    return torch.cat(results, dim=1)
