"""The worst simulated PSNR in BF16, which stands in for the gate where the CPU has no BF16."""

from collections.abc import Mapping, Sequence

import torch

from pnen_runtime.exports.spec import INPUT

from .layers import LayerGraph
from .search import MARGIN_DB, Judge, keep_what_passes
from .simulation import Precisions

IMAGE_CHANNELS = 4
"""As in runtime/c/kernels/onnxruntime/conv_nodes.c."""
NEAR_MISS_DB = 10.0
"""Further below its gate, BF16 would keep too few layers to be worth the search."""


def openvino_score(judge: Judge) -> float:
    """Everything is rounded, since OpenVINO decides by itself what stays in FP32."""
    return judge.worst(Precisions(half=frozenset(judge.graph.layers), half_type=torch.bfloat16))[0]


def choose_for_kernels(judge: Judge, min_psnr: float, lags: Mapping[str, int]) -> tuple[frozenset[str], float]:
    """The layers that must stay in FP32 for libpnen's BF16 paths to pass, and the score then.

    It rounds as they do, bar the softmax weights. Layers that read or write a few planes are in FP32 anyway.
    """
    layers = judge.graph.layers.values()
    on_colours = _attention_on_colours(judge.graph)
    attention = frozenset(layer.name for layer in layers if layer.op == "attention") - on_colours
    convolutions = [
        layer.name for layer in layers if layer.op == "conv" and min(layer.options["weight"].shape[:2]) > IMAGE_CHANNELS
    ]

    def reduce(names: Sequence[str]) -> Precisions:
        return Precisions(bf16_operands=attention.union(names), lags=lags)

    score = judge.worst(reduce(convolutions))[0]
    if not min_psnr - NEAR_MISS_DB < score < min_psnr + MARGIN_DB:
        return on_colours, score
    kept, better = keep_what_passes(judge, convolutions, reduce, min_psnr)
    if better < max(min_psnr, score):
        return on_colours, score
    return on_colours | set(convolutions).difference(kept), better


def _attention_on_colours(graph: LayerGraph) -> frozenset[str]:
    """Those that read the image's own values. In BF16, a plain colour would come back a grey level off."""
    colours = {INPUT}
    for layer in graph.layers.values():
        if not layer.learned and colours.intersection(layer.inputs):
            colours.add(layer.name)
    return frozenset(name for name in colours if graph.layers[name].op == "attention")
