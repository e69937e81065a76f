"""Attention in FP32, for training on CPUs with AVX2. PyTorch's own is tuned for far wider keys than the block's."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...models.attention import Attention, attend
from .library import library, run

PANEL = 16


class _Job(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_ssize_t * 5), ("tensors", ctypes.c_void_p * 9))


def _run(q: Tensor, k: Tensor, *others: Tensor) -> None:
    """The tensors are in the order of the job in `attention.c`."""
    sizes = len(q), q.shape[1], *k.shape[1:], torch.get_num_threads()
    run("attend", torch.float32, _Job(sizes, tuple(each.data_ptr() for each in (q, k, *others))))


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        y, log_totals = torch.empty_like(q), q.new_empty(q.shape[:2])
        _run(q, k, v, y, log_totals)
        ctx.save_for_backward(q, k, v, y, log_totals)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, ...]:
        saved = ctx.saved_tensors
        gradients = tuple(torch.zeros_like(each) for each in saved[:3])
        _run(*saved, dy.contiguous(), *gradients)
        return gradients


def _attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    # A thread takes whole windows, so a few large ones would leave cores idle.
    if {query.dtype, key.dtype, value.dtype} != {torch.float32} or len(query) < torch.get_num_threads():
        return attend(query, key, value)
    width = -(-max(key.shape[2], value.shape[2]) // PANEL) * PANEL
    padded = (x if x.shape[2] == width else F.pad(x, (0, width - x.shape[2])) for x in (query, key, value))
    return _Attend.apply(*(x.contiguous() for x in padded))[..., : value.shape[2]]


def replacement(module: nn.Module) -> Callable[..., Tensor] | None:
    """A faster `forward`, if `module` has one here."""
    if isinstance(module, Attention) and library(torch.float32):
        return partial(Attention.forward, module, attend=_attend)
    return None
