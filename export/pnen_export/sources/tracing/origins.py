"""Origins number every value of every step. From those of a tensor, this finds the steps that gather it."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .steps import TracedStep, TracedSteps

CONSTANT = -1
"""The origin of a value that does not come from the image."""
_STEP = 1 << 40
"""Any other origin is the step's number times this, plus the value's index in that step's C×H×W result."""
_MOST_INTERLEAVED = 8


class _Grid(NamedTuple):
    """Every `stride`-th pixel of a step's result, from a corner on. At stride 0, a pooled step's pixel everywhere."""

    step: str
    stride: int
    top: int
    left: int


_Plane = tuple[_Grid | None, Any]
"""A grid and one of its channels, or no grid and one value."""


def numbered(steps: TracedSteps, name: str, shape: Sequence[int]) -> Tensor:
    first = list(steps).index(name) * _STEP
    return torch.arange(first, first + torch.Size(shape).numel()).view(*shape)


def step_of(steps: TracedSteps, origin: int) -> TracedStep:
    """A constant counts as the input's."""
    return list(steps.values())[max(0, origin // _STEP)]


def gathered(steps: TracedSteps, origins: Tensor, values: Tensor) -> str | None:
    """Adds the steps that give C×H×W `values`, and returns the last. None if no steps can."""
    channels, height, width = origins.shape
    if (origins == CONSTANT).all() and (values == values[:, :1, :1]).all():
        like = next((x.name for x in steps.values() if x.size == (height, width)), None)
        return like and steps.flat(like, values[:, 0, 0])
    for factor in range(1, _MOST_INTERLEAVED + 1):  # above 1, the pixels of coarser maps were interleaved
        if height % factor == width % factor == 0:
            planes = list(_planes(steps, *(F.pixel_unshuffle(x, factor) for x in (origins, values))))
            if len(planes) == channels * factor**2 and any(grid for grid, _ in planes):
                return steps.shuffle(_joined(steps, planes, (height // factor, width // factor)), factor)
    return None


def _planes(steps: TracedSteps, origins: Tensor, values: Tensor) -> Iterator[_Plane]:
    """Each channel as a plane, up to the first that is none."""
    order, (_, height, width) = list(steps.values()), origins.shape
    for origin, value in zip(origins, values, strict=True):
        if (first := int(origin[0, 0])) == CONSTANT:
            if (origin != CONSTANT).any() or (value != value[0, 0]).any():
                return
            yield None, float(value[0, 0])
            continue
        step = order[first // _STEP]
        rows, cols = step.size
        channel, top, left = first % _STEP // (rows * cols), first % _STEP // cols % rows, first % _STEP % cols
        offsets = torch.arange(height)[:, None] * cols + torch.arange(width)
        stride = (int(origin[-1, -1]) - first) // int(offsets[-1, -1]) if origin.numel() > 1 else 1
        inside = top + (height - 1) * stride < rows and left + (width - 1) * stride < cols
        if stride < (0 if step.pooled else 1) or not inside or not torch.equal(origin, first + stride * offsets):
            return
        yield _Grid(step.name, stride, top, left), channel


def _joined(steps: TracedSteps, planes: list[_Plane], size: tuple[int, int]) -> str:
    grids, unshuffled, spread = {grid for grid, _ in planes if grid}, cache(steps.unshuffle), cache(steps.spread)

    @cache
    def cut(grid: _Grid) -> str:
        (rows, cols), k = steps[grid.step].size, grid.stride
        x = steps.crop(grid.step, grid[2:], (min(size[0] * k, rows - grid.top), min(size[1] * k, cols - grid.left)))
        return steps.add("max_pool", x, kernel=(1, 1), stride=k, pads=(0, 0, 0, 0)) if k > 1 else x

    def located(grid: _Grid, channel: int) -> tuple[str, int]:
        if not (k := grid.stride):
            return spread(grid.step, size), channel
        if sum(other[:2] == grid[:2] for other in grids) == k * k and steps[grid.step].size == (
            size[0] * k,
            size[1] * k,
        ):
            return unshuffled(grid.step, k), (channel * k + grid.top) * k + grid.left
        return cut(grid), channel

    sources = [located(grid, part) if grid else ("", part) for grid, part in planes]
    like = next(x for x, _ in sources if x)
    runs = [(x, [part for _, part in run]) for x, run in groupby(sources, key=lambda source: source[0])]
    return steps.concat([steps.pick(x, parts) if x else steps.flat(like, parts) for x, parts in runs])
