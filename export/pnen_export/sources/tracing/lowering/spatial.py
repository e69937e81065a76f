"""Operations that read a pixel's neighbours, or change the size."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnen_training.models.layers import BicubicUpsample

from ..steps import WHOLE_IMAGE
from .table import LOWERINGS, Context, lowers

COLOURS = 3


def _pair(values: Sequence[int]) -> tuple[int, int]:
    return values[0], values[-1]


def _conv(c: Context, x: str, weight: Tensor, bias: Tensor, dilation: tuple[int, int], groups: int, **rest: Any) -> str:
    rest |= {"channels": len(weight), "weight": weight, "bias": bias}
    if groups == 1 and weight.shape[2] == weight.shape[3] and dilation[0] == dilation[1]:
        return c.steps.add("conv", x, dilation=dilation[0], **rest)
    return c.steps.add("general_conv", x, dilation=dilation, groups=groups, **rest)


@lowers("convolution", "_convolution")
def _convolution(c: Context, x: Tensor, weight: Tensor, bias: Tensor | None, *arguments: Any) -> str:
    strides, padding, dilation, transposed, output_padding, groups = arguments[:6]
    name, weight = c.map(x), c.constant(weight)
    if weight.dim() != 4:
        raise c.steps.refusal("is not a 2D convolution")
    stride, padding, dilation = c.both_axes(strides, "stride"), _pair(padding), _pair(dilation)
    bias = torch.zeros(weight.shape[1] * groups if transposed else len(weight)) if bias is None else c.constant(bias)
    if transposed:
        return _transposed(c, name, weight, bias, stride, padding, dilation, _pair(output_padding), groups)
    colour_matrix = weight.shape[2:] == (1, 1) and max(len(weight), x.shape[1]) <= COLOURS
    learned = not colour_matrix and c.steps.site.kind != BicubicUpsample.__name__
    return _conv(c, name, weight, bias, dilation, groups, stride=stride, pads=padding * 2, learned=learned)


def _transposed(c: Context, x: str, weight: Tensor, bias: Tensor, stride: int, *arguments: Any) -> str:
    """As a plain convolution for each place in a stride × stride square of the result, and a shuffle."""
    padding, dilation, output_padding, groups = arguments
    spreads, before, after, size = [], [], [], []
    for axis, taps in enumerate(weight.shape[2:]):
        extra = dilation[axis] * (taps - 1) + 1 + output_padding[axis] - 2 * padding[axis] - stride
        offsets = torch.arange(taps) * dilation[axis] - padding[axis]
        # A tap carries input pixel n + `reads` to output pixel n·stride + `places`.
        reads, places, more = -(offsets // stride), offsets % stride, -(-extra // stride)
        first, last = min(int(reads.min()), 0), max(int(reads.max()), -more)
        spreads.append(torch.zeros(taps, stride, last - first + 1))
        spreads[-1][torch.arange(taps), places, reads - first] = 1
        before.append(-first)
        after.append(last + more)
        size.append(c.steps[x].size[axis] * stride + extra)
    weight = torch.einsum("giokl,kpy,lqx->gopqiyx", weight.unflatten(0, (groups, -1)), *spreads).flatten(0, 3)
    bias, pads = bias.repeat_interleave(stride**2), (*before, *after)
    x = _conv(c, x, weight.contiguous(), bias, (1, 1), groups, stride=1, pads=pads, learned=True)
    return c.steps.crop(c.steps.shuffle(x, stride), (0, 0), _pair(size))


def _pad(mode: str, c: Context, x: Tensor, pads: list[int], value: float | None = None) -> str:
    left, right, top, bottom, first, last, *batch = *pads, 0, 0, 0, 0
    name = c.steps.pad(c.map(x), (top, left, bottom, right), mode, value)
    if any(batch) or min(first, last) < 0:
        raise c.steps.refusal("pads the batch or removes channels, which no layer of ours does")
    ends = [[c.steps.flat(name, [value] * count)] if count else [] for count in (first, last)]
    return c.steps.concat([*ends[0], name, *ends[1]])


for _name, _mode in (
    ("constant_pad_nd", "constant"),
    ("reflection_pad2d", "reflect"),
    ("replication_pad2d", "replicate"),
):
    LOWERINGS[_name] = partial(_pad, _mode)


@lowers("pixel_shuffle")
def _shuffle(c: Context, x: Tensor, factor: int) -> str:
    return c.steps.shuffle(c.map(x), factor)


@lowers("pixel_unshuffle")
def _unshuffle(c: Context, x: Tensor, factor: int) -> str:
    return c.steps.unshuffle(c.map(x), factor)


def _pool_pads(kernel: tuple[int, int], stride: int, padding: tuple[int, int], ceil_mode: bool) -> tuple[int, ...]:
    """Rounding the size up is more padding at the end, but no window may start in it."""
    after = (min(pad + stride - 1, taps - 1) for pad, taps in zip(padding, kernel, strict=True))
    return *padding, *(after if ceil_mode else padding)


@lowers("max_pool2d_with_indices", "max_pool2d")
def _max_pool(c: Context, x: Tensor, kernel: Any, strides: Any, padding: Any, dilation: Any, ceil_mode: bool) -> str:
    name, kernel, stride = c.map(x), _pair(kernel), c.both_axes(strides or kernel, "stride")
    if set(dilation) != {1}:
        raise c.steps.refusal("is dilated, which no layer of ours does")
    pads = _pool_pads(kernel, stride, _pair(padding), ceil_mode)
    return c.steps.add("max_pool", name, kernel=kernel, stride=stride, pads=pads)


@lowers("avg_pool2d")
def _average_pool(c: Context, x: Tensor, kernel: Any, strides: Any, padding: Any, *arguments: Any) -> str:
    ceil_mode, count_padding, divisor = arguments
    name, kernel, stride = c.map(x), _pair(kernel), c.both_axes(strides or kernel, "stride")
    if divisor is not None:
        raise c.steps.refusal("has a divisor_override, which no layer of ours does")
    pads = _pool_pads(kernel, stride, _pair(padding), ceil_mode)
    if count_padding and any(padding):
        name = c.steps.pad(name, _pair(padding) * 2, "constant", 0)
        pads = 0, 0, pads[2] - pads[0], pads[3] - pads[1]
    if stride == 1 and kernel[0] == kernel[1] and not any(pads):
        return c.steps.add("mean", name, size=kernel[0])
    return c.steps.add("average_pool", name, kernel=kernel, stride=stride, pads=pads)


def _adaptive(op: str, c: Context, x: Tensor, size: list[int]) -> str:
    """`interpolate` comes here in the mode `area`. A fixed size shows itself when the image's changes."""
    name, (height, width) = c.map(x), x.shape[-2:]
    if list(size) == [1, 1] != [height, width]:
        return c.steps.add("global_pool", name, kind="mean" if op == "average_pool" else "amax")
    if size[0] >= height and size[0] % height == 0 and size[1] * height == size[0] * width:
        return c.steps.add("resize", name, to=_pair(size), mode="nearest", align_corners=False)
    if min(size) == 1 or height % size[0] or size[1] * height != size[0] * width:
        raise c.steps.refusal(WHOLE_IMAGE)
    return c.steps.add(op, name, kernel=(height // size[0],) * 2, stride=height // size[0], pads=(0, 0, 0, 0))


LOWERINGS["_adaptive_avg_pool2d"] = partial(_adaptive, "average_pool")
LOWERINGS["adaptive_max_pool2d"] = partial(_adaptive, "max_pool")


def _resize(mode: str, c: Context, x: Tensor, size: list[int], *arguments: Any) -> str:
    name, align_corners, scales = c.map(x), len(arguments) == 3 and bool(arguments[0]), arguments[-2:]
    if scale := c.both_axes(scales, "scale factor"):
        factor = max(scale, 1 / scale)
        if abs(factor - round(factor)) > 1e-9:
            raise c.steps.refusal(f"resizes by {scale:g}, which is no whole factor")
        if scale < 1 and not align_corners:
            return _shrunk(c, name, mode, round(factor))
    return c.steps.add("resize", name, to=_pair(size), mode=mode, align_corners=align_corners)


def _shrunk(c: Context, x: str, mode: str, factor: int) -> str:
    """As a filter, since ONNX's Resize has no exact way to say a third."""
    side, channels = 3 * factor, c.steps[x].channels
    responses = F.interpolate(torch.eye(side * side).view(-1, 1, side, side), 3, mode=mode)[:, 0, 1, 1].view(side, side)
    margin = int(mode == "bicubic")
    taps = responses[factor - margin : 2 * factor + margin, factor - margin : 2 * factor + margin]
    x, weight = c.steps.pad(x, (margin,) * 4, "replicate"), taps.repeat(channels, 1, 1, 1)
    return _conv(c, x, weight, torch.zeros(channels), (1, 1), channels, stride=factor, pads=(0,) * 4, learned=False)


for _name, _mode in (
    ("upsample_nearest2d", "nearest"),
    ("_upsample_nearest_exact2d", "nearest-exact"),
    ("upsample_bilinear2d", "bilinear"),
    ("upsample_bicubic2d", "bicubic"),
):
    LOWERINGS[_name] = partial(_resize, _mode)
