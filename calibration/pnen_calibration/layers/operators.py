"""Every operator that a layer can have: what it computes in PyTorch, and which pixels it reads.

The keywords of an operator's `run` are its layer's options. `pads` are top, left, bottom, right; pairs are for rows,
then columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from pnen_training.models.attention import Attention, attend
from pnen_training.models.flow import BOX, HALVINGS, LONGEST_STEP, SMOOTHING, Flow, warp

from .formulas import Formula

Pair = tuple[int, int]
Pads = tuple[int, int, int, int]

LONGEST_FLOW = round(LONGEST_STEP * (2 << HALVINGS))
FLOW_REACH = LONGEST_FLOW + (BOX + SMOOTHING) * (1 << HALVINGS)
"""Each level of the pyramid reads half of both boxes, and all levels together twice as far as the top one."""


class Window(NamedTuple):
    """How an operator slides along one axis."""

    span: int = 1
    stride: int = 1
    before: int = 0
    after: int = 0
    spread: int = 1
    """Each position gives this many pixels."""

    def length(self, source: Any) -> Any:
        return (source + (self.before + self.after - self.span + self.stride)) // self.stride * self.spread


def _one_pixel(options: dict[str, Any], axis: int) -> Window:
    return Window()


@dataclass(frozen=True)
class Operator:
    run: Callable[..., Tensor]
    """Takes the inputs, then the options."""
    onnx: str = ""
    """The ONNX operator, if one node without attributes does it all."""
    window: Callable[[dict[str, Any], int], Window] = _one_pixel
    """From the options and the axis, 0 or 1."""
    elastic: bool = False
    """The size of the result does not follow from the options. `run` gets it as `shape`."""
    attends: bool = False
    reads_all: bool = False
    """Every pixel of the image has a part in each result."""
    pools: bool = False
    """The result is one pixel, whatever the image's size."""

    @property
    def per_pixel(self) -> bool:
        """It reads no other pixel than its own, so the order of the axes does not matter."""
        return self.window is _one_pixel and not (self.elastic or self.attends or self.reads_all or self.pools)


def _padded(x: Tensor, pads: Sequence[int], mode: str = "constant", value: float | None = None) -> Tensor:
    top, left, bottom, right = pads
    return F.pad(x, (left, right, top, bottom), mode, value) if any(pads) else x


def _conv(x: Tensor, weight: Tensor, bias: Tensor, stride: int, pads: Pads, learned: bool, **more: Any) -> Tensor:
    if pads[:2] == pads[2:]:
        return F.conv2d(x, weight, bias, stride, pads[:2], **more)
    return F.conv2d(_padded(x, pads), weight, bias, stride, **more)


def _conv_window(options: dict[str, Any], axis: int) -> Window:
    dilation = options["dilation"] if isinstance(options["dilation"], int) else options["dilation"][axis]
    span = (options["weight"].shape[2 + axis] - 1) * dilation + 1
    return Window(span, options["stride"], *options["pads"][axis::2])


def _max_pool(x: Tensor, kernel: Pair, stride: int, pads: Pads) -> Tensor:
    return F.max_pool2d(_padded(x, pads, value=-torch.inf), kernel, stride)


def _average_pool(x: Tensor, kernel: Pair, stride: int, pads: Pads) -> Tensor:
    """The padding does not count."""
    total, count = (F.avg_pool2d(_padded(t, pads), kernel, stride) for t in (x, torch.ones_like(x[:1, :1])))
    return total / count


def _pool_window(options: dict[str, Any], axis: int) -> Window:
    return Window(options["kernel"][axis], options["stride"], *options["pads"][axis::2])


def _pad(x: Tensor, shape: Pair, before: Sequence[Formula], mode: str, value: float | None) -> Tensor:
    """`before` says how many of the added rows and columns come first. `mode` is as in `F.pad`."""
    rows, cols = shape[0] - x.shape[2], shape[1] - x.shape[3]
    top, left = before[0](rows), before[1](cols)
    return _padded(x, (top, left, rows - top, cols - left), mode, value)


def _crop(x: Tensor, shape: Pair, before: Sequence[Formula]) -> Tensor:
    """`before` says how many of the removed rows and columns come first."""
    top, left = before[0](x.shape[2] - shape[0]), before[1](x.shape[3] - shape[1])
    return x[:, :, top : top + shape[0], left : left + shape[1]]


def _attention(*inputs: Tensor, module: Attention, queries: int, attend: Callable[..., Tensor] = attend) -> Tensor:
    """`queries` says how many of the inputs are queries. Keys and values follow, one of each for a scale."""
    levels = len(module.scales)
    return module(inputs[:queries], inputs[queries:-levels], inputs[-levels:], attend)


def _layer_norm(x: Tensor, eps: float) -> Tensor:
    return F.layer_norm(x.movedim(1, -1), x.shape[1:2], eps=eps).movedim(-1, 1)


def _global_pool(x: Tensor, kind: str) -> Tensor:
    """`kind` is `mean`, `sum` or `amax`."""
    return getattr(x, kind)((2, 3), keepdim=True)


OPERATORS = {
    # Dense and square, with one dilation. A fixed filter or colour matrix is not `learned`.
    "conv": Operator(_conv, window=_conv_window),
    # Any kernel, with `groups`, and a pair as `dilation`.
    "general_conv": Operator(_conv, window=_conv_window),
    "attention": Operator(_attention, attends=True),
    # Pixel by pixel. A tensor option has one value, or one a channel, and an input may have one channel or pixel.
    "affine": Operator(lambda x, scale, shift: x * scale.view(-1, 1, 1) + shift.view(-1, 1, 1)),
    "add": Operator(torch.add, "Add"),
    "sub": Operator(torch.sub, "Sub"),
    "mul": Operator(torch.mul, "Mul"),
    "div": Operator(torch.div, "Div"),
    "maximum": Operator(torch.maximum, "Max"),
    "minimum": Operator(torch.minimum, "Min"),
    "abs": Operator(torch.abs, "Abs"),
    "erf": Operator(torch.erf, "Erf"),
    "exp": Operator(torch.exp, "Exp"),
    "log": Operator(torch.log, "Log"),
    "sqrt": Operator(torch.sqrt, "Sqrt"),
    "reciprocal": Operator(torch.reciprocal, "Reciprocal"),
    "power": Operator(torch.pow),  # exponent
    "clamp": Operator(lambda x, low, high: x.clamp(low, high)),
    "relu": Operator(torch.relu, "Relu"),
    "prelu": Operator(lambda x, slope: F.prelu(x, slope)),
    "elu": Operator(F.elu, "Elu"),
    "gelu": Operator(F.gelu),
    "tanh_gelu": Operator(partial(F.gelu, approximate="tanh")),
    "silu": Operator(F.silu),
    "sigmoid": Operator(torch.sigmoid, "Sigmoid"),
    "softplus": Operator(F.softplus, "Softplus"),
    "tanh": Operator(torch.tanh, "Tanh"),
    # A number that the user may change for each run. Its input only says how many images there are.
    "setting": Operator(lambda x, key, value: x.new_full((len(x), 1, 1, 1), value), pools=True),
    # Along the channels.
    "concat": Operator(lambda *parts: torch.cat(parts, 1)),
    "channels": Operator(lambda x, start, stop: x[:, start:stop]),
    "gather": Operator(lambda x, indices: x[:, list(indices)]),
    "layer_norm": Operator(_layer_norm),
    # Over the whole image.
    "global_pool": Operator(_global_pool, reads_all=True, pools=True),
    "group_norm": Operator(lambda x, groups, eps: torch.group_norm(x, groups, eps=eps), reads_all=True),
    # Along rows and columns.
    "shuffle": Operator(lambda x, factor: F.pixel_shuffle(x, factor), window=lambda o, _: Window(spread=o["factor"])),
    "unshuffle": Operator(
        lambda x, factor: F.pixel_unshuffle(x, factor), window=lambda o, _: Window(o["factor"], o["factor"])
    ),
    "edge_pad": Operator(
        lambda x, size: _padded(x, (size,) * 4, "replicate"), window=lambda o, _: Window(1, 1, o["size"], o["size"])
    ),
    "mean": Operator(lambda x, size: F.avg_pool2d(x, size, stride=1), window=lambda o, _: Window(o["size"])),
    "max_pool": Operator(_max_pool, window=_pool_window),
    "average_pool": Operator(_average_pool, window=_pool_window),
    # Of a model with memory: the flow from a frame to the last result, and that result moved along it.
    "flow": Operator(Flow().forward, window=lambda o, _: Window(2 * FLOW_REACH + 1, 1, FLOW_REACH, FLOW_REACH)),
    "warp": Operator(warp, window=lambda o, _: Window(2 * LONGEST_FLOW + 1, 1, LONGEST_FLOW, LONGEST_FLOW)),
    "pad": Operator(_pad, elastic=True),
    "crop": Operator(_crop, elastic=True),
    "resize": Operator(
        lambda x, shape, mode, align_corners: F.interpolate(x, shape, mode=mode, align_corners=align_corners or None),
        elastic=True,
    ),
}

CONVOLUTIONS = ("conv", "general_conv")
