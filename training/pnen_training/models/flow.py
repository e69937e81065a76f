"""Optical flow without weights, and moving a picture along it.

A flow is N×2×H×W, in pixels, x before y. It says where each pixel of this frame was in the last.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

HALVINGS = 4
"""The pyramid's top is 1/16 of the size, so height and width must divide by 16."""
BOX, FULL_SIZE_BOX = 7, 15
"""Sides of the squares over which a level solves. Noise is strongest at full size."""
PULL = 1e-4
"""Towards the flow so far. It decides where a square has no texture."""
LONGEST_STEP = 1.5
"""In a level's own pixels, along each axis."""
SMOOTHING = 7


def warp(image: Tensor, flow: Tensor) -> Tensor:
    """`image` at each pixel's own place plus `flow`: bicubic with a = -0.75, and repeated borders."""
    height, width = image.shape[2:]
    x = (flow[:, 0] + torch.arange(width, device=flow.device) + 0.5) * (2 / width) - 1
    y = (flow[:, 1] + torch.arange(height, device=flow.device)[:, None] + 0.5) * (2 / height) - 1
    return F.grid_sample(image, torch.stack([x, y], -1), "bicubic", "border", align_corners=False)


def _sums(x: Tensor, side: int, dim: int) -> Tensor:
    """Of each run of `side` values, which is one less than a power of two. Far faster than `avg_pool2d`."""
    length, run = x.shape[dim] - side + 1, 1
    total = x.narrow(dim, 0, length)
    while 2 * run < side:
        x = x.narrow(dim, 0, x.shape[dim] - run) + x.narrow(dim, run, x.shape[dim] - run)
        run *= 2
        total = total + x.narrow(dim, run - 1, length)
    return total


def box_mean(x: Tensor, side: int) -> Tensor:
    """With repeated borders."""
    return _sums(_sums(F.pad(x, (side // 2,) * 4, mode="replicate"), side, 2), side, 3) / side**2


def _halved(x: Tensor) -> Tensor:
    return F.avg_pool2d(box_mean(x, 3), 2)


def _refined(flow: Tensor, frame: Tensor, previous: Tensor, box: int) -> Tensor:
    """One step of Lucas and Kanade. The slopes are those of `previous`, which has lost its noise."""
    moved = warp(previous, flow)
    padded = F.pad(moved, (1, 1, 1, 1), mode="replicate")
    dx, dy = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2, (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
    change = frame - moved
    xx, xy, yy, xt, yt = box_mean(torch.cat([dx * dx, dx * dy, dy * dy, dx * change, dy * change], 1), box).split(1, 1)
    xx, yy = xx + PULL, yy + PULL
    step = torch.cat([yy * xt - xy * yt, xx * yt - xy * xt], 1) / (xx * yy - xy * xy)
    return box_mean(flow + step.clamp(-LONGEST_STEP, LONGEST_STEP), SMOOTHING)


class Flow(nn.Module):
    """The flow from a frame to the last result, both N×C×H×W in [0, 1]. It needs FP32, and passes no gradient."""

    def forward(self, frame: Tensor, previous: Tensor) -> Tensor:
        levels = [torch.stack([frame.mean(1), previous.mean(1)], 1).detach()]  # N, 2, H, W
        for _ in range(HALVINGS):
            levels.append(_halved(levels[-1]))
        flow = torch.zeros_like(levels[-1])
        for level, pair in reversed(list(enumerate(levels))):
            flow = _refined(flow, pair[:, :1], pair[:, 1:], BOX if level else FULL_SIZE_BOX)
            if level:
                flow = 2 * F.interpolate(flow, scale_factor=2, mode="bilinear")
        return flow


class Warp(nn.Module):
    """`warp` as a layer, which is how an export sees it."""

    def forward(self, image: Tensor, flow: Tensor) -> Tensor:
        return warp(image, flow)
