"""What a module did on one image: layers that know their size on that image only."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch

from pnen_calibration.layers.operators import CONVOLUTIONS, OPERATORS
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.spec import INPUT

WHOLE_IMAGE = "reads the whole image in a way that no layer of ours does"
LINE_POOL = "line_pool"


@dataclass(frozen=True)
class Site:
    """Where the user's code called PyTorch."""

    call: str = ""
    module: str = ""
    """Its path from the network, which itself has none."""
    kind: str = ""
    line: str = ""

    def __str__(self) -> str:
        where = f"{self.module} ({self.kind})" if self.module else self.kind
        return f"{self.call} in {where}" + (f" at {self.line}" if self.line else "")


class Refusal(PnenError):
    """Something that the module does is not among the layers."""

    def __init__(self, site: Site, why: str) -> None:
        super().__init__(f"{site} {why}")


class Hopeless(Refusal):
    """No graph at all can do it."""


@dataclass(frozen=True)
class TracedStep:
    name: str
    op: str
    inputs: tuple[str, ...]
    channels: int
    size: tuple[int, int]
    options: dict[str, Any] = field(default_factory=dict)
    """A pad's or a crop's `before` is in pixels."""
    site: Site = Site()
    pooled: bool = False
    """It is one pixel on an image of any size."""


class TracedSteps(dict[str, TracedStep]):
    """In order of execution. A step is named for the module that it belongs to."""

    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        super().__init__({INPUT: TracedStep(INPUT, "input", (), channels, size)})
        self.site = Site()
        self._uses = Counter([INPUT])

    def add(self, op: str, *inputs: str, channels: int = 0, to: tuple[int, int] | None = None, **options: Any) -> str:
        """`to` is the size of an elastic operator's result."""
        name = self.site.module or "image"
        name += "" if op in (*CONVOLUTIONS, "attention") else f".{op}"
        self._uses[name] += 1
        name += f"#{self._uses[name]}" if self._uses[name] > 1 else ""
        operator, sources = OPERATORS[op], [self[x] for x in inputs]
        pooled, size = operator.pools or all(x.pooled for x in sources), max(sources, key=lambda x: not x.pooled).size
        if pooled and not (operator.pools or operator.per_pixel or _is_linear(op, options)):
            raise self.refusal("makes a map of what was pooled over the image")
        rows, cols = (1, 1) if pooled else to or (operator.window(options, axis).length(size[axis]) for axis in (0, 1))
        channels = channels or max(x.channels for x in sources)
        self[name] = TracedStep(name, op, inputs, channels, (rows, cols), options, self.site, pooled)
        return name

    def affine(self, x: str, scale: Any = 1.0, shift: Any = 0.0) -> str:
        scale, shift = (torch.as_tensor(value).detach().float().reshape(-1).clone() for value in (scale, shift))
        if (channels := max(len(scale), len(shift))) > self[x].channels:
            x = self.pick(x, [0] * channels)
        return self.add("affine", x, scale=scale, shift=shift)

    def flat(self, like: str, values: Any) -> str:
        """A map of the size of `like`, with one value in each channel."""
        return self.affine(self.pick(like, [0]), 0.0, values)

    def spread(self, pooled: str, size: tuple[int, int]) -> str:
        """A map of that size, with the pixel of `pooled` everywhere."""
        if not (like := next((x.name for x in self.values() if x.size == size and x.op != LINE_POOL), None)):
            raise self.refusal("makes a map of what was pooled over the image")
        return self.add("add", self.flat(like, [0.0]), pooled)

    def area(self, x: str) -> str:
        """How many pixels the map has, as a pooled value."""
        return self.add("global_pool", self.flat(x, [1.0]), kind="sum")

    def line_pool(self, x: str, axis: int, kind: str) -> str:
        """Pooling along one axis. It is no layer, but the same along the other axis makes a global pool of it."""
        source = self[x]
        if source.op == LINE_POOL and source.options == {"axis": 1 - axis, "kind": kind}:
            return self.add("global_pool", source.inputs[0], kind=kind)
        size, name = (source.size[0], 1) if axis else (1, source.size[1]), f"{LINE_POOL}#{len(self)}"
        self[name] = TracedStep(name, LINE_POOL, (x,), source.channels, size, {"axis": axis, "kind": kind}, self.site)
        return name

    def pick(self, x: str, channels: list[int]) -> str:
        start, stop = channels[0], channels[0] + len(channels)
        if channels != list(range(start, stop)):
            return self.add("gather", x, channels=len(channels), indices=tuple(channels))
        whole = len(channels) == self[x].channels
        return x if whole else self.add("channels", x, channels=len(channels), start=start, stop=stop)

    def concat(self, parts: list[str]) -> str:
        return self.add("concat", *parts, channels=sum(self[x].channels for x in parts)) if parts[1:] else parts[0]

    def shuffle(self, x: str, factor: int) -> str:
        return self.add("shuffle", x, channels=self[x].channels // factor**2, factor=factor) if factor > 1 else x

    def unshuffle(self, x: str, factor: int) -> str:
        return self.add("unshuffle", x, channels=self[x].channels * factor**2, factor=factor) if factor > 1 else x

    def crop(self, x: str, before: tuple[int, int], size: tuple[int, int]) -> str:
        return x if size == self[x].size else self.add("crop", x, to=size, before=before)

    def pad(self, x: str, pads: tuple[int, ...], mode: str, value: float | None = None) -> str:
        """`pads` are top, left, bottom and right. Those below zero crop."""
        top, left, bottom, right = (max(0, -pad) for pad in pads)
        x = self.crop(x, (top, left), (self[x].size[0] - top - bottom, self[x].size[1] - left - right))
        top, left, bottom, right = (max(0, pad) for pad in pads)
        size = self[x].size[0] + top + bottom, self[x].size[1] + left + right
        return self.add("pad", x, to=size, before=(top, left), mode=mode, value=value)

    def refusal(self, why: str) -> Refusal:
        return Refusal(self.site, why)


def _is_linear(op: str, options: dict[str, Any]) -> bool:
    """Whether it is a convolution that turns one pixel into one."""
    return op in CONVOLUTIONS and all(OPERATORS[op].window(options, axis).length(1) == 1 for axis in (0, 1))
