"""Our own kernels for training on x86 CPUs, where PyTorch's convolutions take most of a step.

Each is compiled for this CPU on first use. Without a C compiler, training keeps PyTorch's.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from .winograd import replacement


@contextmanager
def fast_convolutions(model: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """Within the block, a `model` that trains on the CPU in FP32 or BF16 runs what it can through the kernels."""
    # A kernel for several layers would skip a hook between them.
    whole = (module for module in model.modules() if not any(child._forward_hooks for child in module.children()))
    replaced = {module: faster for module in whole if (faster := replacement(module, dtype))}
    for module, faster in replaced.items():
        vars(module)["forward"] = faster
    try:
        yield
    finally:
        for module in replaced:
            del vars(module)["forward"]
