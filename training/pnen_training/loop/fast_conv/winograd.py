"""3×3 convolutions by Winograd, for FP32 training on CPUs with AVX2."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnen_runtime.hardware import cpu_has

from ...models.exact import DerivedBiasConv, bias_of
from ...models.unet import ResidualUnit
from ...winograd import FILTER
from .compiling import compiled

PANEL = 16
PLAIN, RELU, ADD, MASK = range(4)
"""As in `winograd.c`."""


def _call(name: str, x: Tensor, outputs: int, dilation: int, *arguments: Tensor | int) -> None:
    batch, inputs, height, width = x.shape
    geometry = (ctypes.c_ssize_t * 4)(batch, height, width, dilation)
    values = (ctypes.c_void_p(value.data_ptr()) if isinstance(value, Tensor) else value for value in arguments)
    sizes = (ctypes.c_ssize_t(inputs), ctypes.c_ssize_t(outputs))
    if getattr(compiled("winograd"), name)(geometry, *sizes, *values, torch.get_num_threads()):
        raise MemoryError


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor, dilation: int = 1, ending: int = PLAIN, other: Tensor | None = None
) -> Tensor:
    filters = FILTER @ weight.permute(2, 3, 1, 0).reshape(9, -1)  # 36, inputs·outputs
    y = torch.empty(len(x), len(weight), *x.shape[2:], memory_format=torch.channels_last)
    _call("forward", x, len(weight), dilation, ending, x, filters, bias, y if other is None else other, y)
    return y


def _gradients(
    x: Tensor, weight: Tensor, dy: Tensor, dilation: int = 1, ending: int = PLAIN, other: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the input, which gets the `ending`, of the weight and of the bias."""
    outputs, inputs = weight.shape[:2]
    dx = _convolve(dy, weight.flip(2, 3).transpose(0, 1), torch.zeros(inputs), dilation, ending, other)
    sums = torch.zeros(torch.get_num_threads(), 36 * inputs + 1, outputs)
    _call("filter_gradient", x, outputs, dilation, x, dy, sums)
    total = sums.sum(0) if len(sums) > 1 else sums[0]
    dw = (FILTER.T @ total[:-1].view(36, -1)).view(3, 3, inputs, outputs).permute(3, 2, 0, 1)
    return dx, dw, total[-1].clone()


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        ctx.save_for_backward(x, weight)
        ctx.dilation = dilation
        return _convolve(x, weight, bias, dilation)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        return *_gradients(x, weight, dy.contiguous(memory_format=torch.channels_last), ctx.dilation), None


class _WinogradUnit(torch.autograd.Function):
    """A residual unit, whose ReLU and sum cost no passes over memory of their own."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        hidden = _convolve(x, w1, b1, ending=RELU)
        ctx.save_for_backward(x, hidden, w1, w2)
        return _convolve(hidden, w2, b2, ending=ADD, other=x)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, ...]:
        x, hidden, w1, w2 = ctx.saved_tensors
        dy = dy.contiguous(memory_format=torch.channels_last)
        dhidden, *second = _gradients(hidden, w2, dy, ending=MASK, other=hidden)
        return *_gradients(x, w1, dhidden, ending=ADD, other=dy), *second


def _unit_forward(unit: ResidualUnit, x: Tensor) -> Tensor:
    return _WinogradUnit.apply(x, *unit.weights_and_biases())


def _forward(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if not (spare := -layer.out_channels % PANEL):
        return _Winograd.apply(x, layer.weight, bias_of(layer), layer.dilation[0])
    weight, bias = F.pad(layer.weight, (0, 0, 0, 0, 0, 0, 0, spare)), F.pad(bias_of(layer), (0, spare))
    return _Winograd.apply(x, weight, bias, layer.dilation[0])[:, :-spare]


def replacement(layer: nn.Module) -> Callable[[Tensor], Tensor] | None:
    """A faster `forward`, if `layer` has one here."""
    if isinstance(layer, ResidualUnit):
        return partial(_unit_forward, layer) if replacement(layer.first) else None
    plain = type(layer).forward in (nn.Conv2d.forward, DerivedBiasConv.forward)
    if not (plain and isinstance(layer, nn.Conv2d)) or layer.in_channels % PANEL:
        return None
    shape = layer.kernel_size, layer.stride, layer.padding, layer.dilation[0], layer.groups, layer.padding_mode
    fits = shape == ((3, 3), (1, 1), layer.dilation, layer.dilation[1], 1, "zeros")
    return partial(_forward, layer) if fits and cpu_has("avx2") and compiled("winograd") else None
