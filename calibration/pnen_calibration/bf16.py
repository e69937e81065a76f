"""The worst simulated PSNR in BF16, which stands in for the gate where the CPU has no BF16."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch

from pnen_runtime.exports.spec import INPUT

from .layers import LayerGraph
from .samples import CONTRASTS, Run, Samples, Trial, fainter
from .search import MARGIN_DB, NEAR_MISS_DB, Judge, keep_what_passes
from .simulation import Precisions

IMAGE_CHANNELS = 4
"""As in runtime/c/kernels/onnxruntime/conv_nodes.c."""
PATTERN_MARGIN_DB = 2.0
"""The patterns are few and small, and others do a little worse."""


def openvino_score(judge: Judge) -> float:
    """Everything is rounded, since OpenVINO decides by itself what stays in FP32."""
    return judge.worst(Precisions(half=frozenset(judge.graph.layers), half_type=torch.bfloat16))[0]


def contrast_limit(graph: LayerGraph, exact: Run, patterns: Samples, min_psnr: float, lags: Mapping[str, int]) -> float:
    """The highest of `CONTRASTS` at which the patterns pass. Above it, libpnen's kernels run a picture in FP32."""
    rounded, enough = _rounded(graph, lags, _convolutions(graph)), min_psnr + PATTERN_MARGIN_DB
    held = 2 * (graph.layers[INPUT].channels > graph.channels)  # frames, for a model with memory
    for limit in reversed(CONTRASTS[1:]):
        faint = {name: fainter(image, limit) for name, image in patterns.items()}
        judge = Judge(graph, {name: Trial(image, earlier=(image,) * held) for name, image in faint.items()}, exact)
        if judge.worst(rounded, enough)[0] >= enough:
            return limit
    return CONTRASTS[0]


def kernel_score(judge: Judge, lags: Mapping[str, int]) -> float:
    """It rounds as libpnen's BF16 paths do, bar the softmax weights."""
    return judge.worst(_rounded(judge.graph, lags, _convolutions(judge.graph)))[0]


def choose_for_kernels(judge: Judge, min_psnr: float, lags: Mapping[str, int]) -> tuple[frozenset[str], float]:
    """The layers that must stay in FP32 for libpnen's BF16 paths to pass, and the score then."""
    graph, score = judge.graph, kernel_score(judge, lags)
    on_colours, convolutions = _attention_on_colours(graph), _convolutions(graph)
    if not min_psnr - NEAR_MISS_DB < score < min_psnr + MARGIN_DB:
        return on_colours, score
    kept, better = keep_what_passes(judge, convolutions, partial(_rounded, graph, lags), min_psnr)
    if better < max(min_psnr, score):
        return on_colours, score
    return on_colours | set(convolutions).difference(kept), better


def _convolutions(graph: LayerGraph) -> list[str]:
    """Those that read or write a few planes are in FP32 anyway."""
    layers = graph.layers.values()
    return [x.name for x in layers if x.op == "conv" and min(x.options["weight"].shape[:2]) > IMAGE_CHANNELS]


def _rounded(graph: LayerGraph, lags: Mapping[str, int], convolutions: Sequence[str]) -> Precisions:
    attention = frozenset(x.name for x in graph.layers.values() if x.op == "attention") - _attention_on_colours(graph)
    return Precisions(bf16_operands=attention.union(convolutions), lags=lags)


def _attention_on_colours(graph: LayerGraph) -> frozenset[str]:
    """Those that read the image's own values. In BF16, a plain colour would come back a grey level off."""
    colours = {INPUT}
    for layer in graph.layers.values():
        if not layer.learned and colours.intersection(layer.inputs):
            colours.add(layer.name)
    return frozenset(name for name in colours if graph.layers[name].op == "attention")
