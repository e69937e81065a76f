"""What a list of layers says about sizes: which ones it takes, where a tile may start, and how far a pixel reaches."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.exports.spec import INPUT
from pnen_training.models.block import GRID

from .formulas import Formula
from .graph import Layer, LayerGraph
from .operators import OPERATORS

LONGEST = 4096
"""Sizes are examined up to this many pixels. Beyond, their pattern only repeats."""


def fixed_change(old: Formula, new: Formula) -> int | None:
    """How much longer `new` is than `old`, if that is the same at every size."""
    units = np.arange(1, LONGEST)
    changes = new(units) - old(units)
    return int(changes[0]) if (changes == changes[0]).all() else None


def sides_taken(graph: LayerGraph) -> NDArray[np.bool_]:
    """Whether the layers fit together on an input whose sides are 0, 1, 2 … times `multiple`."""
    units = np.arange(LONGEST // graph.multiple + 1)
    taken = units > 0
    for axis in (0, 1):
        lengths = {name: layer.size[axis](units) for name, layer in graph.layers.items()}
        for name, layer in graph.layers.items():
            if name != INPUT:
                maps = [x for x in layer.inputs if graph.layers[x].zoom] or layer.inputs  # a pooled pixel fits any
                taken &= (lengths[name] > 0) & _fits(layer, axis, lengths[name], [lengths[x] for x in maps])
        taken &= lengths[graph.output] == lengths[INPUT] * graph.scale
    return taken


def _fits(layer: Layer, axis: int, length: NDArray[np.int64], sources: list[NDArray[np.int64]]) -> NDArray[np.bool_]:
    source = sources[0]
    if layer.op in ("pad", "crop"):
        change = length - source if layer.op == "pad" else source - length
        before = layer.options["before"][axis](change)
        mirrored = np.maximum(before, change - before) < source if layer.options.get("mode") == "reflect" else True
        return (before >= 0) & (before <= change) & mirrored
    if layer.op == "unshuffle":
        return source % layer.options["factor"] == 0
    if layer.op == "attention":
        return source % GRID == 0
    return np.logical_and.reduce(np.equal(sources, source))


def alignment(graph: LayerGraph) -> int:
    """A part of the image that starts on a multiple of this meets every stride and window as the whole does."""
    periods = [graph.multiple * size.period for layer in graph.layers.values() for size in layer.size]
    for layer in graph.layers.values():
        if layer.op == "attention" and layer.options["module"].scope == "window":
            periods.append((layer.options["module"].stride / layer.zoom).numerator)
    return math.lcm(*periods)


def reach(graph: LayerGraph) -> int:
    """No input pixel that is further away than this has a part in a result. What reads the whole image aside."""
    reaches = {INPUT: Fraction(0)}
    for name, layer in graph.layers.items():
        if name != INPUT:
            own = max(_radius(layer, axis) for axis in (0, 1)) / (graph.layers[layer.inputs[0]].zoom or Fraction(1))
            reaches[name] = max(reaches[source] for source in layer.inputs) + own
    return math.ceil(reaches[graph.output])


def _radius(layer: Layer, axis: int) -> int:
    """In pixels of the layer's input."""
    if layer.op == "attention":
        return layer.options["module"].window
    if layer.op == "resize":
        return 2
    if layer.op in ("pad", "crop"):
        return abs(layer.options["before"][axis](0))
    window = OPERATORS[layer.op].window(layer.options, axis)
    return max(window.before, window.span - 1 - window.before, window.spread > 1)
