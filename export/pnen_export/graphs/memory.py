"""Estimating a graph's working memory, from which the runtime sizes its tiles."""

import math
from collections.abc import Callable, Mapping, Sequence, Set

from pnen_calibration.layers import Layer, LayerGraph
from pnen_runtime.exports.spec import INPUT

from .attention import SCORES_PER_QUERY, fused_width, keys_per_window
from .chains import Chain, chained
from .pipelines import pipelined
from .recall import with_recall

SLACK = {"portable": 1.8, "mha": 1.8, "sdpa": 1.5}
"""Measured peak over live tensors: an arena does not reuse every hole, and onnxruntime leaves the exits till last."""
KERNEL_SLACK = 1.1
"""For the lines that each thread holds, and for alpha."""
OPENVINO_FACTOR = 1.6
"""OpenVINO's peak over onnxruntime's, on the same graph."""


def bytes_per_pixel(graph: LayerGraph, form: str, half: Set[str] = frozenset()) -> int:
    """onnxruntime's peak for each input pixel. On a CPU no layer is `half`: it computes an FP16 graph in FP32."""
    return math.ceil(SLACK[form] * _peak(graph, half, lambda layer: _attention_scratch(graph, layer, form)))


def kernel_bytes_per_pixel(graph: LayerGraph) -> int:
    """How far libpnen's pool fills: it puts each result at the lowest place that is free, behind the engine's tile."""
    graph = with_recall(graph)
    steps = pipelined(graph, chained(graph))
    order = _as_onnxruntime_runs({name: step.inputs for name, step in steps.items()})
    sizes = {name: 4 * layer.channels * float(layer.zoom) ** 2 for name, layer in graph.layers.items()}
    last_readers = {source: name for name in order for source in steps[name].inputs}
    pads_itself = any(x.unshuffle if isinstance(x, Chain) else getattr(x, "op", "") == "recall" for x in steps.values())
    live: dict[str, tuple[float, float]] = {}
    peak = 0.0
    for name in order[pads_itself:]:
        start, step, spare = 0.0, steps[name], 0.0
        for first, end in sorted(live.values()):
            start = start if start + sizes[name] <= first else end
        live[name] = start, start + sizes[name]
        if isinstance(step, Layer) and step.op == "attention" and step.options["module"].pools:
            spare = _attention_scratch(graph, step, "mha") * sizes[name] / step.channels
        elif isinstance(step, Layer) and step.op not in ("attention", "recall"):  # it may need another layout
            spare = max((sizes[source] for source in step.inputs if source != INPUT), default=0)
        peak = max(peak, max(end for _, end in live.values()) + spare)
        live = {source: place for source, place in live.items() if last_readers.get(source) != name}
    return math.ceil(KERNEL_SLACK * (peak + sizes[INPUT] + sizes[graph.output]))


def _as_onnxruntime_runs(inputs: Mapping[str, Sequence[str]]) -> list[str]:
    """Depth first from the result, and the latest input first. So a branch that joins late also runs late."""
    places, order, stack = {name: place for place, name in enumerate(inputs)}, dict[str, None](), [[*inputs][-1]]
    while stack:
        if waiting := [source for source in inputs[stack[-1]] if source not in order]:
            stack.append(max(waiting, key=places.__getitem__))
        else:
            order[stack.pop()] = None
    return list(order)


def plan_bytes_per_pixel(graph: LayerGraph, half: Set[str]) -> int:
    """A first guess at a plan's. Once one is built, the builder's own figure takes its place."""

    def scratch(layer: Layer) -> float:
        module, fused = layer.options["module"], _attention_scratch(graph, layer, "mha")
        if module.scope == "global" or layer.name in half:
            return fused
        # FP32 is not fused, and the compiler holds the scores of every chunk and scale at once.
        scores = sum(keys_per_window(module, scale) for scale in module.scales)
        return fused + (module.window / module.stride) ** 2 * 2 * scores

    ends = 4 * graph.layers[INPUT].channels * (1 + graph.scale**2)
    return math.ceil(_peak(graph, half, scratch)) + ends


def _peak(graph: LayerGraph, half: Set[str], attention_scratch: Callable[[Layer], float]) -> float:
    """The most bytes that are live at once, for each input pixel."""
    live: dict[str, float] = {}
    peak, last_readers = 0.0, graph.last_readers()
    for name, layer in graph.layers.items():
        size = float(layer.zoom) ** 2 * (2 if name in half else 4)
        live[name] = layer.channels * size
        peak = max(peak, sum(live.values()) + (attention_scratch(layer) * size if layer.op == "attention" else 0))
        for source in layer.inputs:
            if last_readers[source] == name:
                live.pop(source, None)
    return peak


def _attention_scratch(graph: LayerGraph, layer: Layer, form: str) -> float:
    """Floats for each feature pixel."""
    module = layer.options["module"]
    if module.scope == "global":
        return 3 * layer.channels + 2 * SCORES_PER_QUERY / module.scales[0] ** 2
    width = fused_width(*(graph.layers[layer.inputs[index]].channels for index in (0, -1)))
    scores = {"portable": SCORES_PER_QUERY, "sdpa": keys_per_window(module, module.scales[0])}.get(form, 0)
    return (module.window / module.stride) ** 2 * (width + layer.channels + max(2 * scores, 2 * layer.channels))
