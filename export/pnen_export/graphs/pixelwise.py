"""Finding the runs of layers that work on each pixel by itself, as programs for libpnen's `Pixelwise`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pnen_calibration.layers import Layer, LayerGraph

from .fusion import WHOLE_VECTORS, FusedConv, KernelNode, readers_of

KINDS = ("read", "copy", "add", "sub", "mul", "div", "affine", "dot", "sqrt", "sigmoid", "relu", "silu", "gelu")
MOST_STEPS, MOST_SOURCES = 32, 8
"""As in runtime/c/kernels/arithmetic/kernels.h."""


@dataclass
class Program:
    """runtime/c/kernels/onnxruntime/pixel_nodes.c says what the steps mean."""

    sources: list[str] = field(default_factory=list)
    steps: list[list[int]] = field(default_factory=list)
    """Each is its kind, `a`, `b`, its channels, and whether the result keeps it."""
    numbers: list[float] = field(default_factory=lambda: [0.0])
    """Never empty, since no input of an operator may be."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.sources)

    @property
    def fits(self) -> bool:
        return len(self.steps) <= MOST_STEPS and len(self.sources) <= MOST_SOURCES

    def add(self, kind: str, channels: int, a: int, b: int = 0) -> int:
        self.steps.append([KINDS.index(kind), a, b, channels, 0])
        return len(self.steps) - 1

    def add_with_numbers(self, kind: str, channels: int, a: int, *numbers: Tensor) -> int:
        first = len(self.numbers)
        self.numbers += torch.cat(numbers).tolist()
        return self.add(kind, channels, a, first)

    def read(self, source: str, first: int, channels: int) -> int:
        if source not in self.sources:
            self.sources.append(source)
        return self.add("read", channels, self.sources.index(source), first)


def programs(graph: LayerGraph, found: Mapping[str, KernelNode]) -> dict[str, Program]:
    """Each under the name of its result. `found` holds the steps that are left to compute, in order."""
    layers = {name: layer for name, step in found.items() if (layer := _as_pixelwise(graph, step))}
    readers = readers_of(found)
    result, inside = {}, set[str]()
    for name, root in reversed(layers.items()):
        if name in inside or root.channels < WHOLE_VECTORS:
            continue
        group = {name: root}
        read = set(root.inputs)
        for layer in (layer for layer in reversed(layers.values()) if layer.name in read):
            # A slice reads its source where that lies in memory, and only the result can be a concatenation.
            read_only_here = all(x in group and group[x].op != "channels" for x in readers[layer.name])
            larger = {layer.name: layer} | group
            if read_only_here and layer.op != "concat" and layer.size == root.size and _program(graph, larger).fits:
                group = larger
                read.update(layer.inputs)
        if (program := _program(graph, group)).fits:
            result[name] = program
            inside.update(group)
    return result


def _as_pixelwise(graph: LayerGraph, step: KernelNode) -> Layer | None:
    """The layer, if a program can hold it. A convolution to one channel is how a mean over the channels is traced."""
    if isinstance(step, FusedConv):
        layer, options = step.conv, step.conv.options
        geometry = layer.channels, step.side, options["stride"], *options["pads"]
        alone = step.inputs == layer.inputs and not (step.activation or step.shuffle)
        wide = options["weight"].shape[1] >= WHOLE_VECTORS
        return layer if geometry == (1, 1, 1, 0, 0, 0, 0) and alone and wide else None
    if not isinstance(step, Layer) or step.op not in (*KINDS, "channels", "concat", "layer_norm"):
        return None
    sources = [graph.layers[name] for name in step.inputs]
    if any(x.size != step.size and x.zoom for x in sources):  # only a pooled one broadcasts
        return None
    single = () if step.op in ("concat", "layer_norm") else (1,)
    return step if all(x.channels >= WHOLE_VECTORS or x.channels in single for x in (step, *sources)) else None


def _program(graph: LayerGraph, group: dict[str, Layer]) -> Program:
    """Of layers in their order of execution."""
    program, places = Program(), dict[str, int]()

    def place(name: str) -> int:
        if name not in places:
            places[name] = program.read(name, 0, graph.layers[name].channels)
        return places[name]

    *inner, root = group.values()
    for layer in inner if root.op == "concat" else group.values():
        if layer.op == "channels":
            places[layer.name] = program.read(layer.inputs[0], layer.options["start"], layer.channels)
        else:
            places[layer.name] = _compute(program, layer, [place(name) for name in layer.inputs])
    if root.op in ("concat", "channels"):
        pieces = root.inputs if root.op == "concat" else (root.name,)
        kept = [program.add("copy", graph.layers[name].channels, place(name)) for name in pieces]
    else:
        kept = [places[root.name]]
    for index in kept:
        program.steps[index][-1] = 1
    return program


def _compute(program: Program, layer: Layer, operands: list[int]) -> int:
    options, channels, x = layer.options, layer.channels, operands[0]
    if layer.op == "affine":
        return program.add_with_numbers(
            "affine", channels, x, *(options[k].expand(channels) for k in ("scale", "shift"))
        )
    if layer.op == "conv":
        return program.add_with_numbers("dot", 1, x, options["weight"].flatten(), options["bias"])
    if layer.op == "layer_norm":
        shares = torch.full((channels,), 1 / channels)
        centred = program.add("sub", channels, x, program.add_with_numbers("dot", 1, x, shares, torch.zeros(1)))
        squares = program.add("mul", channels, centred, centred)
        variance = program.add_with_numbers("dot", 1, squares, shares, torch.tensor([options["eps"]]))
        return program.add("div", channels, centred, program.add("sqrt", 1, variance))
    return program.add(layer.op, channels, *operands)
