"""Our own kernels for training on x86 CPUs, where PyTorch's convolutions and attention take most of a step.

They are built with libpnen, for Linux. Elsewhere training keeps PyTorch's.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from . import attention, winograd


@contextmanager
def fast_kernels(model: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """Within the block, a `model` that trains on the CPU in FP32 or BF16 runs what it can through the kernels."""
    # A kernel for several layers would skip a hook between them.
    whole = (module for module in model.modules() if not any(child._forward_hooks for child in module.children()))
    found = {module: winograd.replacement(module, dtype) or attention.replacement(module) for module in whole}
    replaced = {module: faster for module, faster in found.items() if faster}
    for module, faster in replaced.items():
        vars(module)["forward"] = faster
    try:
        yield
    finally:
        for module in replaced:
            del vars(module)["forward"]
