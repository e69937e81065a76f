"""A 3×3 convolution as libpnen's AVX512-BF16 kernel rounds it. Winograd's transforms magnify that rounding."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from pnen_training.winograd import FILTER, INPUT, OUTPUT


def convolve_in_bf16(x: Tensor, weight: Tensor, bias: Tensor, dilation: int, lag: int = 0) -> Tensor:
    """1×I×H×W to 1×O×H×W, with tiles that start `lag` lines above it."""
    if lag:
        return convolve_in_bf16(F.pad(x, (0, 0, lag, 0)), weight, bias, dilation)[:, :, lag:]
    (height, width), d = x.shape[2:], dilation
    filters = torch.tensordot(FILTER, weight.flatten(2).permute(2, 0, 1), 1).bfloat16().float()  # 36, O, I
    x = F.pad(x[0], (d, d + -width % (4 * d), d, d + -height % (4 * d)))
    y = x.new_empty(len(weight), x.shape[1] - 2 * d, x.shape[2] - 2 * d)
    for top, left in product(range(d), repeat=2):
        tiles = x[:, top::d, left::d].unfold(1, 6, 4).unfold(2, 6, 4)  # I, rows, columns, 6, 6
        points = torch.tensordot(INPUT, tiles.permute(3, 4, 0, 1, 2).reshape(36, len(x), -1), 1).bfloat16().float()
        pixels = torch.tensordot(OUTPUT, filters @ points, 1).view(4, 4, len(y), *tiles.shape[1:3])
        y[:, top::d, left::d] = pixels.permute(2, 3, 0, 4, 1).flatten(1, 2).flatten(2)
    return (y[:, :height, :width] + bias.view(-1, 1, 1))[None]
