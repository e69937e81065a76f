"""Choosing the layers that are safe in FP16."""

import logging
from dataclasses import replace

import torch

from .layers import Layer
from .ranges import Range
from .search import Judge, keep_what_passes
from .simulation import Precisions

log = logging.getLogger("pnen")

HALF = torch.finfo(torch.float16)
HEADROOM = 4.0
"""Other images reach further than the samples, and TensorRT may keep partial sums in FP16."""
SUMS_PROBE = 32
"""FP16 sums are simulated a product at a time, which is slow, so only on this much of one sample."""


def choose_fp16(judge: Judge, ranges: dict[str, Range], min_psnr: float) -> tuple[Precisions, float]:
    """FP16 for every layer of the body that allows it, and the worst simulated PSNR."""
    graph = judge.graph
    risks = {name: risk for name in graph.body() if (risk := _risk(graph.layers[name], ranges))}
    safe = [name for name in graph.body() if name not in risks]
    kept, score = keep_what_passes(judge, safe, lambda names: Precisions(half=frozenset(names)), min_psnr)
    risks |= {name: "it loses too much accuracy" for name in safe if name not in kept}
    if risks:
        name, risk = next(iter(risks.items()))
        others = f", and so do {len(risks) - 1} more of the {len(graph.body())} layers" if len(risks) > 1 else ""
        log.info("fp16: %s stays in FP32 because %s%s", name, risk, others)
    return Precisions(half=frozenset(kept)), score


def score_with_half_sums(judge: Judge, precisions: Precisions) -> float:
    """The worst PSNR on WebGPU: that with FP32 sums, less what FP16 sums cost on the worst sample."""
    score, sample = judge.worst(precisions)
    trial = judge.trials[sample]
    probe = Judge(judge.graph, {sample: trial.middle(SUMS_PROBE)})
    wide, narrow = (probe.worst(replace(precisions, half_sums=half_sums))[0] for half_sums in (False, True))
    return score - (wide - narrow) if narrow < wide else score


def _risk(layer: Layer, ranges: dict[str, Range]) -> str | None:
    if not layer.zoom:
        return "it holds sums over the whole image"
    peaks = {"result": ranges[layer.name].peak, "input": max(ranges[name].peak for name in layer.inputs)}
    if layer.op == "attention":
        peaks["largest score"] = ranges[f"{layer.name}.scores"].peak
    peaks |= {name: float(value.abs().max()) for name, value in layer.options.items() if torch.is_tensor(value)}
    for what, peak in peaks.items():
        if peak * HEADROOM > HALF.max:
            return f"its {what} reaches {peak:.3g}"
        if 0 < peak < HALF.tiny and what != "bias":
            return f"its {what} stays below {HALF.tiny:.1g}"
    return None
