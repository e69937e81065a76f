"""Convolution and attention as onnxruntime's WebGPU shaders compute them: with running sums of 16 bits."""

from itertools import product
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .layers.operators import Pads


def convolve_with_half_sums(
    x: Tensor, weight: Tensor, bias: Tensor, stride: int, pads: Pads, dilation: Any = 1, groups: int = 1, **_: Any
) -> Tensor:
    """The products are added in the shaders' order: tap by tap, within a tap channel by channel, and the bias last."""
    top, left, bottom, right = pads
    x = F.pad(x[0], (left, right, top, bottom)).unflatten(0, (groups, -1, 1))  # groups, inputs, 1, H, W
    filters = weight.to(x.dtype).unflatten(0, (groups, -1))  # groups, outputs, inputs, kH, kW
    down, across = (dilation, dilation) if isinstance(dilation, int) else dilation
    rows, cols = weight.shape[2:]
    height, width = x.shape[3] - (rows - 1) * down, x.shape[4] - (cols - 1) * across
    total = x.new_zeros(*filters.shape[:2], -(-height // stride), -(-width // stride))
    for row, col in product(range(rows), range(cols)):
        y0, x0 = row * down, col * across
        tap = x[..., y0 : y0 + height : stride, x0 : x0 + width : stride].contiguous()
        for pixels, weights in zip(tap.unbind(1), filters[..., row, col, None, None].unbind(2), strict=True):
            total += pixels * weights
    return total.flatten(0, 1)[None] + bias.to(x.dtype)[:, None, None]


def _multiply(left: Tensor, right: Tensor) -> Tensor:
    total = left.new_zeros(*left.shape[:2], right.shape[2])
    for column, row in zip(left.split(1, dim=2), right.split(1, dim=1), strict=True):
        total += column * row
    return total


def attend_with_half_sums(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    return _multiply(_multiply(query, key.mT).softmax(-1), value)
