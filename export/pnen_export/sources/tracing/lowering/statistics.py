"""Sums over the channels or over the whole image, and what is made of them: norms, pooling and linear layers."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..steps import LINE_POOL, WHOLE_IMAGE
from .table import LOWERINGS, Context, lowers


def _mixed(c: Context, x: str, matrix: Tensor, bias: Tensor | None = None, learned: bool = False) -> str:
    """Each pixel's channels through an outputs × inputs matrix."""
    options: dict[str, Any] = {"stride": 1, "dilation": 1, "pads": (0, 0, 0, 0), "learned": learned}
    weight, bias = matrix[:, :, None, None].contiguous(), torch.zeros(len(matrix)) if bias is None else bias
    return c.steps.add("conv", x, channels=len(matrix), weight=weight, bias=bias, **options)


class _Reduction:
    """Which of a map's channels, and whether its pixels, the `axes` of `x` run over."""

    def __init__(self, c: Context, x: Tensor, axes: Any) -> None:
        self.c = c
        axes = {axis % x.dim() for axis in axes} if isinstance(axes, list) and axes else set(range(x.dim()))
        last, (height, width) = x.dim() - 1, c.memory.size_behind(x)
        if (size := c.memory.channels_last(x)) and axes == {last}:
            x, axes = c.planes(x, size), {1}
        elif x.shape[-1] == height * width > 1 and last in axes:  # the map was flattened
            x, axes = x.view(*x.shape[:-1], height, width), axes | {last + 1}
        pixel_axes = {x.dim() - 2, x.dim() - 1}
        if axes & pixel_axes not in (set(), pixel_axes):
            raise c.steps.refusal(WHOLE_IMAGE)
        self.source, self.pools = c.memory.read(x), pixel_axes <= axes
        count, others = x.shape[:-2].numel(), sorted(axes - pixel_axes)
        each = torch.eye(count).view(*x.shape[:-2], count)
        self.groups = (each.sum(others) if others else each).reshape(-1, count)
        """A row for each result, with ones at its channels."""
        self.members = count // len(self.groups)

    def of(self, x: str, kind: str) -> str:
        """`kind` is `mean`, `sum` or `amax`."""
        x = self.c.steps.add("global_pool", x, kind=kind) if self.pools else x
        if self.members == 1:
            return x
        if kind != "amax":
            return _mixed(self.c, x, self.groups / self.members if kind == "mean" else self.groups)
        steps = self.c.steps
        if len(self.groups) > 1:
            raise steps.refusal("takes the largest of some of the channels, which no layer of ours does")
        while (count := steps[x].channels) > 1:  # the halves overlap if the count is odd
            halves = range((count + 1) // 2), range(count // 2, count)
            x = steps.add("maximum", *(steps.pick(x, list(half)) for half in halves))
        return x


def _reduced(kind: str, c: Context, x: Tensor, axes: Any = None, *_: Any) -> str:
    if isinstance(axes, list) and len(axes) == 1 and (source := c.memory.whole(x)):
        step, axis = c.steps[source], axes[0] % x.dim() - x.dim()
        if step.op == LINE_POOL and x.shape[:axis].numel() == step.channels == x.numel() // x.shape[axis]:
            return c.steps.line_pool(source, 1 - step.options["axis"], kind)
        if axis >= -2 and x.shape[-2:] == step.size and not step.pooled:
            return c.steps.line_pool(source, axis + 2, kind)
    reduction = _Reduction(c, x, axes)
    return reduction.of(reduction.source, kind)


for _kind in ("mean", "sum", "amax"):
    LOWERINGS[_kind] = partial(_reduced, _kind)


@lowers("max")
def _largest(c: Context, x: Tensor, axis: Any = None, *_: Any) -> str:
    if not isinstance(axis, int):
        raise c.steps.refusal(WHOLE_IMAGE)
    return _reduced("amax", c, x, [axis])


@lowers("linalg_vector_norm", "norm")
def _norm(c: Context, x: Tensor, order: float, axes: Any = None, *_: Any) -> str:
    if order not in (1, 2):
        raise c.steps.refusal(f"is of order {order}, and our layers have 1 and 2")
    reduction, add = _Reduction(c, x, axes), c.steps.add
    if order == 1:
        return reduction.of(add("abs", reduction.source), "sum")
    return add("sqrt", reduction.of(add("mul", reduction.source, reduction.source), "sum"))


@lowers("var")
def _variance(c: Context, x: Tensor, axes: Any, correction: float | None, *_: Any) -> str:
    reduction, correction = _Reduction(c, x, axes), 1 if correction is None else correction
    means = reduction.of(reduction.source, "mean")
    if len(reduction.groups) > 1:
        means = c.steps.pick(means, reduction.groups.argmax(0).tolist())
    apart = c.steps.add("sub", reduction.source, means)
    variance = reduction.of(c.steps.add("mul", apart, apart), "mean")
    if reduction.pools and correction:  # times n / (n − correction), which stays finite on a single pixel
        count = c.steps.affine(c.steps.area(reduction.source), reduction.members)
        fewer = c.steps.add("clamp", c.steps.affine(count, 1, -correction), low=1.0, high=math.inf)
        return c.steps.add("mul", variance, c.steps.add("div", count, fewer))
    if reduction.pools:
        return variance
    return c.steps.affine(variance, reduction.members / (reduction.members - correction))


@lowers("std")
def _deviation(c: Context, *values: Any) -> str:
    return c.steps.add("sqrt", _variance(c, *values))


def _scaled(c: Context, x: str, weight: Tensor | None, bias: Tensor | None) -> str:
    """`weight` and `bias` have a value for each channel, or for each group of them."""
    scale, shift = (
        usual if given is None else c.constant(given).repeat_interleave(c.steps[x].channels // len(given))
        for given, usual in ((weight, 1), (bias, 0))
    )
    return c.steps.affine(x, scale, shift)


@lowers("native_group_norm")
def _group_norm(c: Context, x: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: Any) -> str:
    *_, groups, eps = sizes
    source = c.map(x.view(1, -1, *c.memory.size_behind(x)))
    return _scaled(c, c.steps.add("group_norm", source, groups=groups, eps=eps), weight, bias)


@lowers("native_batch_norm", "_native_batch_norm_legit")
def _batch_norm(c: Context, x: Tensor, weight: Tensor | None, bias: Tensor | None, *rest: Any) -> str | Tensor:
    *statistics, own_statistics, _, eps = rest
    if own_statistics:  # instance norm, since a graph takes one image at a time
        return _group_norm(c, x, weight, bias, x.shape[1], eps)
    mean, variance = map(c.constant, statistics)
    scale = (variance.double() + eps).rsqrt() * (1 if weight is None else c.constant(weight))
    return c.steps.affine(c.map(x), scale, (0 if bias is None else c.constant(bias)) - mean * scale)


def _last_axis(c: Context, x: Tensor) -> str:
    """The map whose channels lie along the last axis of `x`."""
    if not (size := c.memory.channels_last(x)):
        raise c.steps.refusal("works on something other than the channels of each pixel")
    return c.memory.read(c.planes(x, size))


@lowers("native_layer_norm")
def _layer_norm(c: Context, x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float) -> Tensor:
    if math.prod(shape) != x.shape[-1]:
        raise c.steps.refusal(WHOLE_IMAGE)
    return c.channels_last(_scaled(c, c.steps.add("layer_norm", _last_axis(c, x), eps=eps), weight, bias), x.shape)


@lowers("mm", "bmm")
def _linear(c: Context, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if c.memory.follows(weight):
        raise c.steps.refusal("multiplies two matrices that come from the image, as a transformer does")
    if weight.dim() == 3 and len(weight) > 1 and weight.stride(0):
        raise c.steps.refusal("has other weights for each row")
    matrix = c.constant(weight[0] if weight.dim() == 3 else weight).T
    bias = None if bias is None else c.constant(bias).reshape(len(matrix))
    return c.channels_last(_mixed(c, _last_axis(c, x), matrix, bias, learned=True), x.shape)


@lowers("addmm")
def _linear_with_bias(c: Context, bias: Tensor, x: Tensor, weight: Tensor, beta: float, alpha: float) -> str | Tensor:
    return _linear(c, x, weight if alpha == 1 else weight * alpha, bias if beta == 1 else bias * beta)
