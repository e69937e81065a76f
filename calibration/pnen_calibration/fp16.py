"""Choosing the layers that are safe in FP16."""

import logging
from dataclasses import replace

import torch

from .layers import Layer
from .ranges import Range
from .search import NEAR_MISS_DB, Judge, keep_what_passes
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


def choose_for_half_sums(judge: Judge, precisions: Precisions, min_psnr: float) -> tuple[Precisions, float]:
    """For WebGPU: `precisions`, or after a near miss fewer of its layers if those pass; and the worst PSNR."""
    score, narrow, probe = _with_half_sums(judge, precisions)
    if not min_psnr - NEAR_MISS_DB < score < min_psnr:
        return precisions, score
    layers = [name for name in judge.graph.layers if name in precisions.half]
    kept, _ = keep_what_passes(
        probe, layers, lambda names: Precisions(frozenset(names), half_sums=True), min_psnr + narrow - score
    )
    better = _with_half_sums(judge, fewer := Precisions(frozenset(kept)))[0]
    return (fewer, better) if better >= min_psnr else (precisions, score)


def _with_half_sums(judge: Judge, precisions: Precisions) -> tuple[float, float, Judge]:
    """The worst PSNR with FP32 sums, less what FP16 sums cost on a part of that sample; the part's PSNR; its judge."""
    score, sample = judge.worst(precisions)
    probe = Judge(judge.graph, {sample: judge.trials[sample].middle(SUMS_PROBE)})
    wide, narrow = (probe.worst(replace(precisions, half_sums=half_sums))[0] for half_sums in (False, True))
    return score - (wide - narrow) if narrow < wide else score, narrow, probe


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
