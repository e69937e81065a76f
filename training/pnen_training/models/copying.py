"""Copying a user's module, which `copy.deepcopy` often refuses, or leaves tied to the original."""

import copy
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

Module = TypeVar("Module", bound=nn.Module)


def copy_of(original: Module, moved: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Module:
    """`moved` is applied to the tensors that `Module.to` would miss: those that are neither parameters nor buffers."""
    return _rebound(_copied(original, moved), original)


def copy_on(original: Module, device: torch.device) -> Module:
    """A copy with every tensor on `device`, and channels last."""
    copied = copy_of(original, lambda tensor: tensor.to(device))
    return copied.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]


def _copied(original: Module, moved: Callable[[Tensor], Tensor]) -> Module:
    attributes = [value for module in original.modules() for value in vars(module).values()]
    registered = {id(tensor) for tensor in (*original.parameters(), *original.buffers())}
    # Among the tensors that are neither parameters nor buffers is weight norm's, which deepcopy refuses.
    loose = (x for x in tree_leaves(attributes) if isinstance(x, Tensor) and id(x) not in registered)
    ready: dict[int, Any] = {id(x): moved(x.detach().clone()) for x in loose}
    try:
        return copy.deepcopy(original, dict(ready))
    except (TypeError, RuntimeError):  # a lock, an open file or a list of activations, which the copy can share
        modules = {id(module): module for module in original.modules()}
        for value in attributes:
            try:
                copy.deepcopy(value, ready | modules)
            except (TypeError, RuntimeError):
                ready[id(value)] = copy.copy(value) if isinstance(value, list | dict) else value
        return copy.deepcopy(original, ready)


def _rebound(copied: Module, original: nn.Module) -> Module:
    """deepcopy shares functions, so lambdas and hooks would still use the original's modules."""
    twins = {id(a): b for a, b in zip(original.modules(), copied.modules(), strict=True)}
    for module in copied.modules():
        tables: list[dict[Any, Any]] = [vars(module), module._forward_hooks, module._forward_pre_hooks]
        for table in tables:
            for key, f in list(table.items()):
                if isinstance(f, FunctionType) and f.__closure__:
                    cells = tuple(
                        CellType(twins[id(c.cell_contents)]) if c != CellType() and id(c.cell_contents) in twins else c
                        for c in f.__closure__
                    )
                    table[key] = FunctionType(f.__code__, f.__globals__, f.__name__, f.__defaults__, cells)
                    table[key].__kwdefaults__ = f.__kwdefaults__
    return copied
