"""3×3 convolutions by Winograd, for training in FP32 on CPUs with AVX2, and in BF16 on those with AVX512-BF16."""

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
from .library import library, run

PANEL = 16
PLAIN, RELU, ADD, MASK = range(4)
"""As in `winograd.c`."""
_FLIPPED = FILTER.T.flip(0)


class _Job(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_ssize_t * 8), ("tensors", ctypes.c_void_p * 7))


def _run(
    x: Tensor,
    taps: Tensor,
    bias: Tensor,
    dilation: int,
    ending: int,
    other: Tensor | None,
    source: Tensor | None = None,
    sums: Tensor | None = None,
) -> Tensor:
    """`taps` is 3×3×inputs×outputs. The rest is as in the job of `winograd.c`."""
    (batch, inputs, height, width), outputs, taps = x.shape, taps.shape[3], taps.contiguous()
    y = torch.empty(batch, outputs, height, width, dtype=x.dtype, memory_format=torch.channels_last)
    sizes = batch, height, width, dilation, inputs, outputs, ending, torch.get_num_threads()
    addresses = tuple(None if each is None else each.data_ptr() for each in (taps, bias, x, other, source, y, sums))
    run("convolve", x.dtype, _Job(sizes, addresses))
    return y


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor, dilation: int = 1, ending: int = PLAIN, other: Tensor | None = None
) -> Tensor:
    return _run(x, weight.permute(2, 3, 1, 0), bias, dilation, ending, other)


def _gradients(
    x: Tensor, weight: Tensor, dy: Tensor, dilation: int = 1, ending: int = PLAIN, other: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the input, which gets the `ending`, of the weight and of the bias. One pass over `dy` gives all."""
    outputs, inputs = weight.shape[:2]
    sums = torch.zeros(torch.get_num_threads(), (36 * inputs + 1) * outputs)
    dx = _run(dy, weight.permute(2, 3, 0, 1).flip(0, 1), torch.zeros(inputs), dilation, ending, other, x, sums)
    total = sums.sum(0) if len(sums) > 1 else sums[0]
    dw = (_FLIPPED @ total[:-outputs].view(36, -1)).view(3, 3, outputs, inputs).permute(2, 3, 0, 1)
    return dx, dw, total[-outputs:].clone()


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        ctx.save_for_backward(x, weight)
        ctx.dilation = dilation
        return _convolve(x, weight, bias, dilation)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), dy = ctx.saved_tensors, dy.contiguous(memory_format=torch.channels_last)
        if any(ctx.needs_input_grad[1:]):
            return *_gradients(x, weight, dy, ctx.dilation), None
        return _convolve(dy, weight.transpose(0, 1).flip(2, 3), torch.zeros(x.shape[1]), ctx.dilation), None, None, None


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


def _unit_forward(unit: ResidualUnit, dtype: torch.dtype, x: Tensor) -> Tensor:
    if dtype != torch.float32 and not unit.training:  # validation is in FP32, whatever the training's precision
        return ResidualUnit.forward(unit, x)
    return _WinogradUnit.apply(x.to(dtype), *unit.weights_and_biases())


def _forward(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if not (spare := -layer.out_channels % PANEL):
        return _Winograd.apply(x, layer.weight, bias_of(layer), layer.dilation[0])
    weight, bias = F.pad(layer.weight, (0, 0, 0, 0, 0, 0, 0, spare)), F.pad(bias_of(layer), (0, spare))
    return _Winograd.apply(x, weight, bias, layer.dilation[0])[:, :-spare]


def pays(dtype: torch.dtype) -> bool:
    """With AMX, PyTorch's own BF16 convolutions are the faster."""
    return dtype == torch.float32 or not cpu_has("amx_bf16")


def _fits(layer: nn.Conv2d) -> bool:
    plain = type(layer).forward in (nn.Conv2d.forward, DerivedBiasConv.forward) and not layer.in_channels % PANEL
    shape = layer.kernel_size, layer.stride, layer.padding, layer.dilation[0], layer.groups, layer.padding_mode
    return plain and shape == ((3, 3), (1, 1), layer.dilation, layer.dilation[1], 1, "zeros")


def replacement(module: nn.Module, dtype: torch.dtype) -> Callable[[Tensor], Tensor] | None:
    """A faster `forward`, if `module` has one here.

    Winograd magnifies BF16's rounding. A residual unit's small change bears that, but not every layer would.
    """
    if isinstance(module, ResidualUnit) and _fits(module.first):
        faster = partial(_unit_forward, module, dtype)
    elif isinstance(module, nn.Conv2d) and _fits(module) and dtype == torch.float32:
        faster = partial(_forward, module)
    else:
        return None
    return faster if pays(dtype) and library(dtype) else None
