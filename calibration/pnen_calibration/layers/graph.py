"""The list of layers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from torch import Tensor

from pnen_runtime.exports.spec import INPUT
from pnen_training.models.sizes import SizeRule

from .formulas import Formula
from .operators import CONVOLUTIONS, OPERATORS


@dataclass(frozen=True)
class Layer:
    """One of `OPERATORS` on N×C×H×W tensors. Its result goes by the layer's name."""

    name: str
    op: str
    inputs: tuple[str, ...]
    channels: int
    zoom: Fraction
    """The side of the result over the side of the network's input, leaving borders aside. 0 once it is pooled."""
    options: dict[str, Any] = field(default_factory=dict)
    size: tuple[Formula, Formula] = (Formula(), Formula())
    """The exact height and width of the result, from those of the padded input in `LayerGraph.units`."""

    @property
    def learned(self) -> bool:
        return self.op in CONVOLUTIONS and self.options["learned"]

    @property
    def work(self) -> float:
        """A convolution's multiply-adds for each input pixel."""
        return self.options["weight"].numel() * float(self.zoom) ** 2 if self.op in CONVOLUTIONS else 0.0

    def run(self, inputs: Sequence[Tensor], units: Sequence[int], **changes: Any) -> Tensor:
        """The result in PyTorch, with `changes` to the options."""
        operator = OPERATORS[self.op]
        if operator.elastic:
            changes["shape"] = self.size[0](units[0]), self.size[1](units[1])
        return operator.run(*inputs, **self.options | changes)


@dataclass(frozen=True)
class LayerGraph:
    layers: dict[str, Layer]
    """In order of execution, from `INPUT` to the result."""
    scale: int
    sizes: SizeRule
    """The input is first padded by this rule, and the result cropped to match."""

    @property
    def multiple(self) -> int:
        return self.sizes.multiple

    @property
    def channels(self) -> int:
        """Of the picture. A model with memory gives a state of more, and takes that beside the picture."""
        taken, given = (self.layers[name].channels for name in (INPUT, self.output))
        return given if taken == given else taken - given

    @property
    def pads_simply(self) -> bool:
        """As libpnen's operators can by themselves."""
        return self.units(1) == 1 and not self.sizes.mirrors

    @property
    def output(self) -> str:
        return next(reversed(self.layers))

    def units(self, length: int) -> int:
        """How many times `multiple` a side of the input is padded to."""
        return self.sizes.side(length) // self.multiple

    def run(self, batch: Tensor) -> Tensor:
        """The result in FP32, for an N×C×H×W input that needs no padding."""
        values, last_readers = {INPUT: batch}, self.last_readers()
        for name, layer in list(self.layers.items())[1:]:
            values[name] = layer.run([values[x] for x in layer.inputs], [self.units(n) for n in batch.shape[2:]])
            values = {x: value for x, value in values.items() if last_readers.get(x) != name}
        return values[self.output]

    @property
    def work(self) -> float:
        return sum(layer.work for layer in self.layers.values())

    def last_readers(self) -> dict[str, str]:
        """For each result, the layer after which it can be freed."""
        return {name: layer.name for layer in self.layers.values() for name in layer.inputs}

    def body(self) -> list[str]:
        """The layers from the first learned convolution to the last ones.

        The rest carry the image itself around the body. They cost next to nothing, and always stay in FP32.
        """
        after: set[str] = set()
        before: set[str] = set()
        for layer in self.layers.values():
            if layer.learned or after.intersection(layer.inputs):
                after.add(layer.name)
        for layer in reversed(self.layers.values()):
            if layer.learned or layer.name in before:
                before.update((layer.name, *layer.inputs))
        return [name for name in self.layers if name in after and name in before]
