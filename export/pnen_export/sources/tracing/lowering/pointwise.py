"""Operations on each pixel by itself."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .table import LOWERINGS, Context, Lowering, lowers

Operand = str | Tensor


def _plain(op: str, c: Context, x: Tensor) -> str:
    return c.steps.add(op, c.memory.read(x))


for _op in ("abs", "erf", "exp", "log", "reciprocal", "relu", "sigmoid", "silu", "sqrt", "tanh"):
    LOWERINGS[_op] = partial(_plain, _op)


def _combined(c: Context, op: str, x: Operand, y: Operand) -> Any:
    """Arithmetic with a constant is an affine layer, which may merge into a convolution."""
    steps = c.steps
    if isinstance(x, str):
        if isinstance(y, str):
            return steps.add(op, x, y)
        if op in ("maximum", "minimum"):
            if len(y) > 1:
                return steps.add(op, x, steps.flat(x, y))
            return _clamped(c, x, *((float(y), None) if op == "maximum" else (None, float(y))))
        return steps.affine(x, *{"add": (1, y), "sub": (1, -y), "mul": (y, 0), "div": (1 / y, 0)}[op])
    if not isinstance(y, str):
        return getattr(torch, op)(x, y)
    if op == "sub":
        return steps.affine(y, -1, x)
    return steps.affine(steps.add("reciprocal", y), x) if op == "div" else _combined(c, op, y, x)


def _binary(op: str, c: Context, x: Any, y: Any, alpha: float = 1) -> str:
    x, y = c.operands(x, y)
    return _combined(c, op, x, y if alpha == 1 else _combined(c, "mul", y, torch.tensor([alpha])))


for _op in ("add", "sub", "mul", "maximum", "minimum"):
    LOWERINGS[_op] = partial(_binary, _op)


@lowers("rsub")
def _rsub(c: Context, x: Tensor, y: Any, alpha: float) -> str:
    return _binary("sub", c, y, x, alpha)


@lowers("div")
def _div(c: Context, x: Tensor, y: Any, rounding_mode: str | None = None) -> str:
    if rounding_mode:
        raise c.steps.refusal("rounds, which no layer of ours does")
    first, second = c.operands(x, y)
    if isinstance(first, str) and not isinstance(second, str) and (pool := c.steps[first]).op == "global_pool":
        height, width = c.steps[pool.inputs[0]].size
        if pool.options["kind"] == "sum" and second.tolist() == [height * width]:  # a mean, written by hand
            return c.steps.add("global_pool", *pool.inputs, kind="mean")
    return _combined(c, "div", first, second)


@lowers("neg")
def _neg(c: Context, x: Tensor) -> str:
    return c.steps.affine(c.memory.read(x), -1)


@lowers("lerp")
def _lerp(c: Context, *values: Any) -> str:
    start, end, weight = c.operands(*values)
    return _combined(c, "add", start, _combined(c, "mul", _combined(c, "sub", end, start), weight))


@lowers("addcmul")
def _addcmul(c: Context, *values: Any) -> str:
    x, first, second, factor = c.operands(*values)
    return _combined(c, "add", x, _combined(c, "mul", _combined(c, "mul", first, second), factor))


@lowers("pow")
def _pow(c: Context, x: Any, exponent: Any) -> str:
    x, exponent = c.operands(x, exponent)
    if isinstance(exponent, str) or len(exponent) > 1:
        raise c.steps.refusal("has an exponent that is not one number")
    if exponent == 2:
        return c.steps.add("mul", x, x)
    return c.steps.add("sqrt", x) if exponent == 0.5 else c.steps.add("power", x, exponent=float(exponent))


@lowers("rsqrt")
def _rsqrt(c: Context, x: Tensor) -> str:
    return c.steps.add("reciprocal", _plain("sqrt", c, x))


def _clamped(c: Context, x: str, low: float | None, high: float | None) -> str:
    low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    return c.steps.add("relu", x) if (low, high) == (0, math.inf) else c.steps.add("clamp", x, low=low, high=high)


@lowers("clamp", "hardtanh", "clamp_min")
def _clamp(c: Context, x: Any, low: Any, high: Any = None) -> str:
    if not (torch.is_tensor(low) or torch.is_tensor(high)):
        return _clamped(c, c.memory.read(x), low, high)
    bounds = {op: bound for op, bound in (("maximum", low), ("minimum", high)) if bound is not None}
    x, *operands = c.operands(x, *bounds.values())
    for op, bound in zip(bounds, operands, strict=True):
        x = _combined(c, op, x, bound)
    return x


@lowers("clamp_max")
def _clamp_max(c: Context, x: Tensor, high: Any) -> str:
    return _clamp(c, x, None, high)


@lowers("leaky_relu", "_prelu_kernel")
def _prelu(c: Context, x: Any, slope: Any) -> str:
    x, slope = c.operands(x, slope)
    if isinstance(slope, str):
        raise c.steps.refusal("has a slope that depends on the image")
    return c.steps.add("prelu", x, slope=slope.float())


@lowers("gelu")
def _gelu(c: Context, x: Tensor, approximate: str) -> str:
    return _plain("tanh_gelu" if approximate == "tanh" else "gelu", c, x)


@lowers("elu")
def _elu(c: Context, x: Tensor, alpha: float, scale: float, input_scale: float = 1) -> str:
    if input_scale != 1:
        raise c.steps.refusal("scales its input, which no layer of ours does")
    y = _plain("elu", c, x)
    y = y if alpha == 1 else c.steps.add("prelu", y, slope=torch.tensor([float(alpha)]))
    return y if scale == 1 else c.steps.affine(y, scale)


@lowers("softplus")
def _softplus(c: Context, x: Tensor, beta: float, threshold: float) -> str:
    return c.steps.affine(c.steps.add("softplus", c.steps.affine(c.memory.read(x), beta)), 1 / beta)


@lowers("mish")
def _mish(c: Context, x: Tensor) -> str:
    name = c.memory.read(x)
    return c.steps.add("mul", name, c.steps.add("tanh", c.steps.add("softplus", name)))


@lowers("hardsigmoid")
def _hardsigmoid(c: Context, x: Tensor) -> str:
    return _clamped(c, c.steps.affine(c.memory.read(x), 1 / 6, 0.5), 0, 1)


@lowers("hardswish")
def _hardswish(c: Context, x: Tensor) -> str:
    return c.steps.add("mul", c.memory.read(x), _hardsigmoid(c, x))


def _in_any_layout(lowering: Lowering, c: Context, *values: Any) -> str | Tensor:
    """Around linear layers, a module keeps the channels along the last axis."""
    tensors = [x for x in values if torch.is_tensor(x)]
    telling = [x for x in tensors if x.numel() > 1] or tensors  # a single value fits any layout
    if not (size := next(filter(None, map(c.memory.channels_last, telling)), None)):
        return lowering(c, *values)
    step = lowering(c, *(c.planes(x, size) if torch.is_tensor(x) else x for x in values))
    assert isinstance(step, str)
    return c.channels_last(step, np.broadcast_shapes(*(x.shape for x in tensors)))


for _op, _lowering in LOWERINGS.items():
    if getattr(_lowering, "func", _lowering).__module__ == __name__:
        LOWERINGS[_op] = partial(_in_any_layout, _lowering)
