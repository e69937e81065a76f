"""Finding the runs of layers that one of libpnen's operators computes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Protocol, TypeVar

from pnen_calibration.layers import Layer, LayerGraph

ACTIVATIONS = ("", "relu", "prelu", "silu", "gelu")
"""In the order of runtime/c/kernels/arithmetic/kernels.h."""
SPREAD_CHANNELS = 16
"""A shuffle stays channels-last if it leaves a multiple of this many channels."""
BLUR = 5


@dataclass(frozen=True)
class FusedConv:
    """activation(shuffle(conv) + residual), of which all but the convolution may be absent."""

    conv: Layer
    shuffle: Layer | None = None
    residual: str | None = None
    activation: Layer | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.conv.inputs, *([self.residual] if self.residual else []))

    @property
    def writes_planes(self) -> bool:
        return self.shuffle is not None and self.shuffle.channels % SPREAD_CHANNELS != 0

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


Step = FusedConv | Restore | Layer


def steps(graph: LayerGraph) -> dict[str, Step]:
    """What must be computed, in order, each under the name of the layer whose result it gives."""
    readers: dict[str, list[Layer]] = defaultdict(list)
    for layer in graph.layers.values():
        for source in layer.inputs:
            readers[source].append(layer)
    found: dict[str, Step] = {name: _restore(graph, layer) or layer for name, layer in graph.layers.items()}
    taken = {name for name, step in found.items() if isinstance(step, Restore)}
    for layer in graph.layers.values():
        if layer.op == "conv":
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


def _fuse(graph: LayerGraph, conv: Layer, readers: dict[str, list[Layer]], taken: set[str]) -> tuple[str, FusedConv]:
    last = conv

    def take(*ops: str) -> Layer | None:
        nonlocal last
        if len(readers[last.name]) != 1 or (reader := readers[last.name][0]).op not in ops or reader.name in taken:
            return None
        if any((graph.layers[x].channels, graph.layers[x].size) != (last.channels, last.size) for x in reader.inputs):
            return None
        taken.add(reader.name)
        last = reader
        return reader

    step = FusedConv(conv, take("shuffle"))
    if not step.writes_planes:
        before = last.name
        residual = next(x for x in add.inputs if x != before) if (add := take("add")) else None
        step = FusedConv(conv, step.shuffle, residual, take(*ACTIVATIONS))
    return last.name, step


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
