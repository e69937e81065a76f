"""Our own kernels for training on x86 CPUs, where PyTorch's convolutions take most of a step.

Each is compiled for this CPU on first use. Without a C compiler, training keeps PyTorch's.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from . import unit, winograd


def _in_training(module: nn.Module, faster: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Validation is in FP32, whatever the training's precision."""
    return faster(x) if module.training else type(module).forward(module, x)


@contextmanager
def fast_convolutions(model: nn.Module, dtype: torch.dtype) -> Iterator[None]:
    """Within the block, a `model` that trains on the CPU in FP32 or BF16 runs what it can through the kernels."""
    find = winograd.replacement if dtype == torch.float32 else unit.replacement
    # A kernel for several layers would skip a hook between them.
    whole = (module for module in model.modules() if not any(child._forward_hooks for child in module.children()))
    replaced = {module: faster for module in whole if (faster := find(module))}
    for module, faster in replaced.items():
        vars(module)["forward"] = faster if dtype == torch.float32 else partial(_in_training, module, faster)
    try:
        yield
    finally:
        for module in replaced:
            del vars(module)["forward"]
