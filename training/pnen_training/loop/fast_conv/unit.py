"""A residual unit in one kernel, for BF16 training on CPUs with AVX512-BF16."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.hardware import cpu_has

from ...models.unet import ResidualUnit
from .compiling import compiled

LANES, SPARE_PIXELS = 16, 8
"""As in `unit.c`."""


def _call(function: Any, x: Tensor, *tensors: Tensor) -> None:
    batch, channels, height, width = x.shape
    shape = (ctypes.c_ssize_t * 5)(batch, height, width, channels, torch.get_num_threads())
    if function(shape, *(ctypes.c_void_p(tensor.data_ptr()) for tensor in (x, *tensors))):
        raise MemoryError


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


class _Unit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, library: Any, x: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor) -> Tensor:
        (batch, channels, height, width), (x, w1, w2) = x.shape, map(_channels_last, (x, w1, w2))
        kept, y = x.new_empty(2, batch * (height + 2) * (width + 2) + SPARE_PIXELS, channels), torch.empty_like(x)
        _call(library.forward, x, w1, b1, w2, b2, kept, y)
        ctx.library = library
        ctx.save_for_backward(w1, w2, kept)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        dy, channels = _channels_last(dy), dy.shape[1]
        dx, gradients = torch.empty_like(dy), []
        sums = [torch.zeros(torch.get_num_threads(), 9 * channels + 1, channels) for _ in range(2)]
        _call(ctx.library.backward, dy, *ctx.saved_tensors, dx, *sums)
        for total in (each.sum(0) if len(each) > 1 else each[0] for each in sums):
            gradients += [total[:-1].view(channels, 3, 3, channels).permute(0, 3, 1, 2), total[-1]]
        return None, dx, *gradients


def _forward(library: ctypes.CDLL, unit: ResidualUnit, x: Tensor) -> Tensor:
    return _Unit.apply(library, x.bfloat16(), *unit.weights_and_biases())


def pays() -> bool:
    """With AMX, PyTorch's own convolutions make a step three times as fast as this kernel does."""
    return cpu_has("avx512_bf16") and not cpu_has("amx_bf16")


def replacement(module: nn.Module) -> Callable[[Tensor], Tensor] | None:
    """A faster `forward`, if `module` has one here."""
    fits = isinstance(module, ResidualUnit) and module.first.in_channels % LANES == 0 and pays()
    library = compiled("unit") if fits else None
    return partial(_forward, library, module) if library and isinstance(module, ResidualUnit) else None
