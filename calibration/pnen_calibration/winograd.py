"""A 3×3 convolution as libpnen's AVX512-BF16 kernel rounds it. Winograd's transforms magnify that rounding."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from pnen_training.winograd import FILTER, INPUT, OUTPUT

TILES_AT_ONCE = 64
"""So that they stay in the cache."""


def convolve_in_bf16(x: Tensor, weight: Tensor, bias: Tensor, dilation: int, lag: int = 0) -> Tensor:
    """1×I×H×W to 1×O×H×W, with tiles that start `lag` lines above it."""
    if lag:
        return convolve_in_bf16(F.pad(x, (0, 0, lag, 0)), weight, bias, dilation)[:, :, lag:]
    (height, width), d, inputs = x.shape[2:], dilation, x.shape[1]
    filters = _rounded(FILTER @ weight.flatten(2).permute(2, 1, 0).flatten(1)).view(36, inputs, -1)  # 36, I, O
    x = F.pad(x[0].permute(1, 2, 0), (0, 0, d, d + -width % (4 * d), d, d + -height % (4 * d)))  # H, W, I
    y = x.new_empty(x.shape[0] - 2 * d, x.shape[1] - 2 * d, len(weight))
    for top, left in product(range(d), repeat=2):
        tiles = x[top::d, left::d].unfold(0, 6, 4).unfold(1, 6, 4).permute(3, 4, 0, 1, 2)  # 6, 6, rows, columns, I
        results = y[top::d, left::d].unfold(0, 4, 4).unfold(1, 4, 4).permute(3, 4, 0, 1, 2)  # 4, 4, rows, columns, O
        rows = max(1, TILES_AT_ONCE // tiles.shape[3])
        for some, result in zip(tiles.split(rows, 2), results.split(rows, 2), strict=True):
            points = _rounded(INPUT @ some.reshape(36, -1)).view(36, -1, inputs)
            torch.add((OUTPUT @ (points @ filters).flatten(1)).view(result.shape), bias, out=result)
    return y[None, :height, :width].permute(0, 3, 1, 2)


def _rounded(x: Tensor) -> Tensor:
    return x.copy_(x.bfloat16())
