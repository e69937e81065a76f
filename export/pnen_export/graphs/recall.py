"""Putting the passes of libpnen's `Recall` in place of what a model with memory does around its U.

Each reads the graph's input as it is, so that no plane is copied or padded. What fits no pattern stays as it was.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import pairwise, starmap
from typing import Any

import torch
import torch.nn.functional as F

from pnen_calibration.layers import Layer, LayerGraph
from pnen_runtime.exports.spec import INPUT
from pnen_training.models.flow import BOX, FULL_SIZE_BOX, HALVINGS

from .fusion import needed_for

PASSES = ("greys", "halve", "move", "solve", "smooth", "warp", "entries", "blend")
"""In the order of runtime/c/kernels/arithmetic/kernels.h."""

Pattern = str | tuple[Any, ...]
"""A name for any layer; or an operator, with `:NAME` if its layer needs a name, and then its inputs' patterns."""
Named = dict[str, Layer]


def _entry(name: str, source: Pattern) -> Pattern:
    return f"conv:{name}", ("edge_pad", (f"affine:{name} gain", source))


def _blurred(source: Pattern) -> Pattern:
    return "mean", ("edge_pad", source)


_MOVED = "warp:moved", "state", ("flow", "frame", "previous")
_MEMORY, _MEAN = ("channels:memory", _MOVED), ("channels:mean", _MOVED)
_KNOWN = "clamp", ("affine", "weight")
_ENTRY_INPUTS = {
    "own": ("affine", "frame"),
    "change": ("mul", _KNOWN, ("sub", _MEMORY, "frame")),
    "last": ("mul", _KNOWN, ("affine", _MEMORY)),
    "detail": ("mul", "weight", ("sub", _MEAN, _MEMORY)),
}
_ENTRIES = reduce(lambda total, entry: ("add", total, entry), starmap(_entry, _ENTRY_INPUTS.items()))
_EXIT = "channels", ("shuffle:shuffle", ("conv:exit", "features"))
_KEEP = "channels", ("shuffle", ("conv:keep", "features"))
_FRESH = (
    "add",
    ("add", "frame", ("mul", ("sigmoid", _EXIT), ("sub", _blurred("frame"), "frame"))),
    ("affine:gain", _EXIT),
)
_APART = "sub", _MEMORY, _FRESH


def _next_state(distance: Pattern) -> Pattern:
    doubt = "mul", ("affine:wariness", ("exp", _KEEP)), _blurred(distance)
    keep = "mul", _KNOWN, ("sigmoid", ("sub", ("affine:trust", _KEEP), doubt))
    share = "mul", "weight", ("sigmoid", ("affine", ("affine", ("mul", ("affine", keep), _blurred(distance)))))
    mean = "add", "frame", ("mul", share, ("sub", _MEAN, "frame"))
    return "concat", ("add", _FRESH, ("mul", keep, _APART)), mean, ("reciprocal", ("affine", share))


_BLENDS = {1: _next_state(("abs", _APART)), 3: _next_state(("conv", ("abs", _APART)))}
"""By the number of colours, whose mean is traced as a convolution."""


def with_recall(graph: LayerGraph) -> LayerGraph:
    if graph.layers[INPUT].channels == graph.channels:
        return graph
    layers = {new.name: new for layer in graph.layers.values() for new in _replacements(graph, layer)}
    return replace(graph, layers=needed_for(graph.output, layers))


def _replacements(graph: LayerGraph, layer: Layer) -> Iterator[Layer]:
    """The last has the name of `layer`."""
    if _match(graph, layer, _MOVED):
        yield from _memory(layer, graph.multiple)
    elif (found := _match(graph, layer, _ENTRIES)) and found["own"].options["stride"] == 2:
        yield from _entries(layer, found)
    elif layer.name == graph.output and (found := _match(graph, layer, _BLENDS[graph.channels])):
        yield from _blend(layer, found)
    elif found := _match(graph, layer, ("average_pool", ("channels:frame", ("input",)))):  # for `Shrink` to take
        yield (
            pooled := replace(layer, name=f"{layer.name}/all", inputs=(INPUT,), channels=graph.layers[INPUT].channels)
        )
        yield replace(layer, op="channels", inputs=(pooled.name,), options=found["frame"].options)
    else:
        yield layer


def _match(graph: LayerGraph, root: Layer, whole: Pattern) -> Named | None:
    found: Named = {"": root}

    def fits(layer: Layer, pattern: Pattern) -> bool:
        if isinstance(pattern, str):
            return found.setdefault(pattern, layer) is layer
        (op, _, name), sources = pattern[0].partition(":"), [graph.layers[x] for x in layer.inputs]
        alike = layer.op == op and len(sources) == len(pattern) - 1 and (not name or fits(layer, name))
        return alike and all(map(fits, sources, pattern[1:]))

    return found if fits(root, whole) else None


def _pass(like: Layer, name: str, kind: str, *inputs: str, size: int = 1) -> Layer:
    return replace(like, name=name, op="recall", inputs=inputs, options={"pass": PASSES.index(kind), "size": size})


def _memory(warp: Layer, multiple: int) -> Iterator[Layer]:
    greys = [f"{warp.name}/greys{level}" for level in range(HALVINGS + 1)]
    yield _pass(warp, greys[0], "greys", INPUT, size=multiple)
    yield from (_pass(warp, coarse, "halve", fine) for fine, coarse in pairwise(greys))
    flow: list[str] = []
    for level, pair in reversed(list(enumerate(greys))):
        yield _pass(warp, f"{pair}/moved", "move", pair, *flow)
        yield _pass(warp, f"{pair}/step", "solve", pair, f"{pair}/moved", size=BOX if level else FULL_SIZE_BOX)
        yield _pass(warp, f"{pair}/flow", "smooth", f"{pair}/step")
        flow = [f"{pair}/flow"]
    yield _pass(warp, warp.name, "warp", INPUT, *flow)


def _entries(total: Layer, found: Named) -> Iterator[Layer]:
    """The four entries of 6×6 at stride 2 are one of 3×3 on what is unshuffled."""
    weights = [found[x].options["weight"] * found[f"{x} gain"].options["scale"] for x in _ENTRY_INPUTS]
    weight, conv = F.pixel_unshuffle(torch.cat(weights, 1), 2), found["own"]
    seen = _pass(total, f"{total.name}/seen", "entries", INPUT, found["moved"].name)
    yield replace(seen, channels=weight.shape[1])
    options = conv.options | {"weight": weight, "stride": 1, "exact": True}
    yield replace(conv, name=total.name, inputs=(seen.name,), options=options)


def _blend(result: Layer, found: Named) -> Iterator[Layer]:
    """One convolution gives the planes of both exits, with the constants that follow them folded in."""
    conv, shuffle, places = found["exit"], found["shuffle"], found["shuffle"].options["factor"] ** 2
    weight, bias = (torch.cat([conv.options[key], found["keep"].options[key]]) for key in ("weight", "bias"))
    residuals = found["frame"].channels * places
    weight[:residuals] *= found["gain"].options["scale"]
    bias[:residuals] *= found["gain"].options["scale"]
    bias[-2 * places : -places] += found["trust"].options["shift"]
    bias[-places:] += math.log(found["wariness"].options["scale"])
    options = conv.options | {"weight": weight, "bias": bias}
    yield replace(conv, channels=len(weight), options=options)
    yield replace(shuffle, channels=len(weight) // places)
    yield _pass(result, result.name, "blend", INPUT, found["moved"].name, shuffle.name)
