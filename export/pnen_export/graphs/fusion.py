"""Finding the runs of layers that one of libpnen's operators computes."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from torch import Tensor

from pnen_calibration.layers import Layer, LayerGraph

ACTIVATIONS = ("", "relu", "prelu", "silu", "gelu", "mish", "gate", "span_gate")
"""In the order of runtime/c/kernels/arithmetic/kernels.h."""
FORMULAS = {
    "relu(s)": "relu",
    "prelu(s)": "prelu",
    "silu(s)": "silu",
    "mul(s, sigmoid(s))": "silu",
    "gelu(s)": "gelu",
    "mul(s, tanh(softplus(s)))": "mish",
    "mul(r, sigmoid(s))": "gate",
    "mul(add(r, s), less_half(sigmoid(s)))": "span_gate",
}
"""How layers spell each, of the convolution's sum s and one other tensor r. Operands are in alphabetical order."""
LONGEST_FORMULA = 4
WHOLE_VECTORS = 16
"""A multiple of this many channels fills the vectors of any instruction set."""
MOST_PARTS = 8
"""As in kernels.h."""
LARGE_FILTERS = range(13, 19)
"""As in conv_large.c, which needs the whole image."""
BLUR = 5


@dataclass(frozen=True)
class FusedConv:
    """activation(shuffle(conv(parts)), residual), of which all but the convolution may be absent.

    A gate uses the residual in its own way. Any other activation follows the sum with it.
    """

    conv: Layer
    parts: tuple[str, ...]
    """The convolution's input, or what that is the concatenation of."""
    shuffle: Layer | None = None
    residual: str | None = None
    activation: str = ""
    slope: Tensor | None = None
    """PReLU's."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.parts, *([self.residual] if self.residual else []))

    @property
    def depthwise(self) -> bool:
        return self.conv.op == "general_conv"

    @property
    def side(self) -> int:
        """Of the filter."""
        return self.conv.options["weight"].shape[-1]

    @property
    def large(self) -> bool:
        return not self.depthwise and self.side in LARGE_FILTERS

    @property
    def writes_planes(self) -> bool:
        return self.shuffle is not None and self.shuffle.channels % WHOLE_VECTORS != 0

    @property
    def factor(self) -> int:
        return self.shuffle.options["factor"] if self.shuffle else 1

    @property
    def spread(self) -> int:
        """The factor of a shuffle that stays channels-last."""
        return 1 if self.writes_planes else self.factor


@dataclass(frozen=True)
class Restore:
    """A gated exit: image + sigmoid(gate)·(blurred − image) + scale·residual."""

    inputs: tuple[str, str]
    """The image, and the residual's planes with the gate's after them."""
    scale: float


KernelNode = FusedConv | Restore | Layer


def steps(graph: LayerGraph) -> dict[str, KernelNode]:
    """What must be computed, in order, each under the name of the layer whose result it gives."""
    readers = readers_of(graph.layers)
    found: dict[str, KernelNode] = {name: _restore(graph, layer) or layer for name, layer in graph.layers.items()}
    taken = {name for name, step in found.items() if isinstance(step, Restore)}
    for layer in graph.layers.values():
        if layer.op == "conv" or _is_depthwise(layer):
            last, step = _fuse(graph, layer, readers, taken)
            found[last] = step
    return needed_for(graph.output, found)


class _Reader(Protocol):
    @property
    def inputs(self) -> tuple[str, ...]: ...


Reader = TypeVar("Reader", bound=_Reader)


def needed_for(result: str, found: dict[str, Reader]) -> dict[str, Reader]:
    needed = {result}
    for name in reversed(found):
        if name in needed:
            needed.update(found[name].inputs)
    return {name: step for name, step in found.items() if name in needed}


def readers_of(found: Mapping[str, _Reader]) -> dict[str, list[str]]:
    """For each result, the names of those that read it, in order."""
    readers: dict[str, list[str]] = defaultdict(list)
    for name, step in found.items():
        for source in step.inputs:
            readers[source].append(name)
    return readers


def _is_depthwise(layer: Layer) -> bool:
    """And of a kind that libpnen runs."""
    if layer.op != "general_conv" or layer.options["groups"] != layer.channels or layer.channels % WHOLE_VECTORS:
        return False
    _, inputs, height, width = layer.options["weight"].shape
    return (inputs, height) == (1, width) and len(set(layer.options["dilation"])) == 1


def _parts(graph: LayerGraph, conv: Layer, readers: dict[str, list[str]]) -> tuple[str, ...]:
    """A concatenation that only convolutions read need never be made."""

    def pieces(name: str) -> list[str]:
        layer = graph.layers[name]
        needed = any(graph.layers[reader].op not in ("conv", "concat") for reader in readers[name])
        return [name] if layer.op != "concat" or needed else [x for source in layer.inputs for x in pieces(source)]

    parts = pieces(conv.inputs[0])
    fit = len(parts) <= MOST_PARTS and not any(graph.layers[part].channels % WHOLE_VECTORS for part in parts)
    return tuple(parts) if fit else conv.inputs


def _fuse(graph: LayerGraph, conv: Layer, readers: dict[str, list[str]], taken: set[str]) -> tuple[str, FusedConv]:
    """The step, and the name of its last layer. `taken` gains the layers that it covers."""
    step, last = FusedConv(conv, _parts(graph, conv, readers)), conv

    def take(op: str) -> bool:
        nonlocal last
        if len(readers[last.name]) != 1 or (reader := graph.layers[readers[last.name][0]]).op != op:
            return False
        if reader.name in taken or not _all_alike(graph, reader, last):
            return False
        taken.add(reader.name)
        last = reader
        return True

    if not step.depthwise and take("shuffle"):
        step = replace(step, shuffle=last)
    if step.writes_planes:
        return last.name, step
    before = last.name
    if take("add"):
        step = replace(step, residual=next(x for x in last.inputs if x != before))
    layers, activation, others = _activation(graph, last, readers)
    if not layers or taken.intersection(layer.name for layer in layers) or (others and step.residual):
        return last.name, step
    taken.update(layer.name for layer in layers)
    residual, slope = step.residual or next(iter(others), None), layers[0].options.get("slope")
    return layers[-1].name, replace(step, residual=residual, activation=activation, slope=slope)


def _all_alike(graph: LayerGraph, reader: Layer, like: Layer) -> bool:
    return all((graph.layers[x].channels, graph.layers[x].size) == (like.channels, like.size) for x in reader.inputs)


def _activation(graph: LayerGraph, start: Layer, readers: dict[str, list[str]]) -> tuple[list[Layer], str, set[str]]:
    """The layers that spell one of `FORMULAS` of `start` and serve nothing else, its name, and its other tensor."""
    formulas, layers, others = {start.name: "s"}, list[Layer](), set[str]()
    waiting = set(readers[start.name])
    while waiting and len(layers) < LONGEST_FORMULA:
        layer = graph.layers[next(name for name in graph.layers if name in waiting)]
        waiting.remove(layer.name)
        layers.append(layer)
        others.update(set(layer.inputs) - formulas.keys())
        if len(others) > 1 or not _all_alike(graph, layer, start):
            break
        halved = layer.op == "affine" and (layer.options["scale"].tolist(), layer.options["shift"].tolist()) == (
            [1],
            [-0.5],
        )
        operands = ", ".join(sorted(formulas.get(x, "r") for x in layer.inputs))
        formulas[layer.name] = formula = f"{'less_half' if halved else layer.op}({operands})"
        if formula in FORMULAS and not waiting:
            return layers, FORMULAS[formula], others
        waiting.update(readers[layer.name])
    return [], "", set()


def _restore(graph: LayerGraph, layer: Layer) -> Restore | None:
    def tree(name: str, depth: int) -> tuple[object, ...]:
        found = graph.layers[name]
        return found.op, found, *(tree(source, depth - 1) for source in found.inputs if depth)

    match tree(layer.name, 6) if layer.op == "add" else None:
        case (
            "add",
            _,
            (
                "add",
                _,
                (_, Layer() as image, *_),
                (
                    "mul",
                    _,
                    ("sigmoid", _, ("channels", Layer() as gate, *_)),
                    ("sub", Layer() as change, ("mean", Layer() as mean, ("edge_pad", Layer() as pad, *_)), _),
                ),
            ),
            ("affine", Layer() as affine, ("channels", Layer() as residual, *_)),
        ):
            count, scale = image.channels, affine.options["scale"]
            if (
                pad.inputs == change.inputs[1:] == (image.name,)
                and (mean.options["size"], pad.options["size"]) == (BLUR, BLUR // 2)
                and gate.inputs == residual.inputs
                and graph.layers[gate.inputs[0]].channels == count + 1
                and (residual.options["start"], residual.channels, gate.options["start"]) == (0, count, count)
                and len(scale) == 1
                and not affine.options["shift"].any()
            ):
                return Restore((image.name, gate.inputs[0]), float(scale))
    return None
