"""Leaving out the layers that do nothing or repeat another, and merging others into the convolution beside them."""

from collections import Counter
from dataclasses import replace
from typing import TypeVar

import torch

from pnen_calibration.layers.geometry import fixed_change
from pnen_calibration.layers.graph import Layer
from pnen_calibration.layers.operators import CONVOLUTIONS, OPERATORS

from .steps import TracedStep

Node = TypeVar("Node", Layer, TracedStep)


def leading_to(output: str, nodes: dict[str, Node]) -> dict[str, Node]:
    needed = {output}
    for node in reversed(nodes.values()):
        if node.name in needed:
            needed.update(node.inputs)
    return {name: node for name, node in nodes.items() if name in needed}


def _without_repeats(layers: dict[str, Layer]) -> dict[str, Layer]:
    """A layer that repeats an earlier one gives way to it. Those with weights are not compared."""
    kept: dict[str, Layer] = {}
    names: dict[str, str] = {}
    firsts: dict[object, str] = {}
    for name, layer in layers.items():
        kept[name] = layer = replace(layer, inputs=tuple(names[x] for x in layer.inputs))
        plain = not any(map(torch.is_tensor, layer.options.values()))
        names[name] = (
            firsts.setdefault((layer.op, layer.inputs, layer.size, *layer.options.items()), name) if plain else name
        )
    return leading_to(names[name], kept)


def simplified(layers: dict[str, Layer]) -> dict[str, Layer]:
    layers = _without_repeats(layers)
    readers = Counter(source for layer in layers.values() for source in layer.inputs)
    kept: dict[str, Layer] = {}
    names: dict[str, str] = {}  # what stands for each layer
    for name, layer in layers.items():
        layer = replace(layer, inputs=tuple(names[x] for x in layer.inputs))
        source = kept[layer.inputs[0]] if layer.inputs else None
        if source and _does_nothing(layer, source):
            names[name] = source.name
        elif source and layer.op == "affine" and source.op in CONVOLUTIONS and readers[source.name] == 1:
            names[name], kept[source.name] = source.name, _scaled(source, layer)
        else:
            names[name], kept[name] = name, _with_padding(layer, kept)
            continue
        readers[source.name] += readers[name] - 1
    return leading_to(names[name], kept)


def _does_nothing(layer: Layer, source: Layer) -> bool:
    if layer.op == "affine":
        return bool((layer.options["scale"] == 1).all() and (layer.options["shift"] == 0).all())
    return OPERATORS[layer.op].elastic and set(map(fixed_change, source.size, layer.size)) == {0}


def _scaled(conv: Layer, affine: Layer) -> Layer:
    scale, shift = affine.options["scale"].double(), affine.options["shift"]
    weight, bias = conv.options["weight"] * scale.view(-1, 1, 1, 1), conv.options["bias"] * scale + shift
    return replace(conv, options=conv.options | {"weight": weight.float(), "bias": bias.float()})


def _fixed_pads(layer: Layer, layers: dict[str, Layer], mode: str) -> tuple[int, ...] | None:
    if layer.op != "pad" or layer.options["mode"] != mode or layer.options["value"]:
        return None
    rows, cols = map(fixed_change, layers[layer.inputs[0]].size, layer.size)
    if rows is None or cols is None:
        return None
    top, left = layer.options["before"][0](rows), layer.options["before"][1](cols)
    return top, left, rows - top, cols - left


def _with_padding(layer: Layer, layers: dict[str, Layer]) -> Layer:
    """A convolution takes over the zeros before it, and an even border of repeated pixels has its own operator."""
    if (pads := _fixed_pads(layer, layers, "replicate")) and len(set(pads)) == 1:
        return replace(layer, op="edge_pad", options={"size": pads[0]})
    if layer.op in CONVOLUTIONS and (pads := _fixed_pads(layers[layer.inputs[0]], layers, "constant")):
        total = tuple(own + more for own, more in zip(layer.options["pads"], pads, strict=True))
        return replace(layer, inputs=layers[layer.inputs[0]].inputs, options=layer.options | {"pads": total})
    return layer
