"""Showing that a module does on large images what its graph does.

Running one would take minutes and gigabytes. So the module runs on tensors without values, which shows its operations
at any size. Only where those differ from a small image's is it really run, and compared with the graph.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from pnen_calibration.samples import Run
from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.metrics import psnr
from pnen_training.models.copying import copy_of
from pnen_training.models.sizes import SizeRule

from ..sources.source import Source
from ..sources.tracing.copies import PrivateCopy, Unfit
from ..sources.tracing.probing import SAME_PSNR, calm_trial

UNIT = 64
SIZES = ((2, 3), (11, 13), (17, 23), (37, 41), (97, 131))
"""In units. All but the first are primes, so that a module finds the same small divisors in each."""
MOST_PIXELS = 2_000_000
"""No larger image is really run."""
FEW_VALUES = 1 << 16
"""What a module computes from the size alone has values if it is no larger than this."""
ARITHMETIC = ("add", "sub", "rsub", "mul", "div", "pow")
"""A whole number is a size to other operations, and a value to these."""

Operation = tuple[str, tuple[Any, ...]]
"""Its name, and the numbers and weights that it was given."""


class _WithoutValues(TorchDispatchMode):
    def __init__(self, module: nn.Module, image: Tensor) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self._from_image, self._names = WeakIdKeyDictionary({image: True}), WeakIdKeyDictionary()
        self._names.update({weight: name for name, weight in module.named_parameters()})

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled here, and importing the compiler takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = tree_leaves((args, kwargs := kwargs or {}))
        tensors = [x for x in given if isinstance(x, Tensor)]
        empty_args, empty_kwargs = tree_map_only(Tensor, lambda x: x.to("meta"), (args, kwargs))
        empty_kwargs |= {"device": "meta"} if "device" in kwargs else {}
        if not any(x.is_meta for x in tensors):
            with suppress(RuntimeError):  # some need their values
                result = func(*empty_args, **empty_kwargs)
                if not func.is_view and isinstance(result, Tensor) and result.numel() > FEW_VALUES:
                    return result
            return func(*args, **kwargs)
        result = func(*empty_args, **empty_kwargs)
        if any(x in self._from_image for x in tensors):
            self._from_image.update({x: True for x in tree_leaves(result) if isinstance(x, Tensor)})
            name = func.overloadpacket.__name__.removesuffix("_")
            if not func.is_view:
                self.operations.append((name, tuple(self._described(x, name) for x in given)))
        return result

    def _described(self, value: Any, operation: str) -> Any:
        if isinstance(value, Tensor):
            return self._names.get(value, value.item() if value.numel() == 1 and not value.is_meta else None)
        return value if isinstance(value, float | str) or operation in ARITHMETIC else None


def _operations(network: PrivateCopy, channels: int, size: tuple[int, int]) -> list[Operation] | None:
    """None if the module cannot run without values. It may keep such tensors, so a copy of it runs."""
    module, image = copy_of(network.module), torch.empty(1, channels, *size, device="meta")

    def watch(*_: Any) -> list[Operation]:
        with _WithoutValues(module, image) as mode:
            module(image)
        return mode.operations

    with suppress(Unfit):
        return network.result(torch.empty(1, channels, 1, 1), watch)
    return None


def check_large_sizes(source: Source, run: Run, channels: int, scale: int, rule: SizeRule) -> None:
    """`run` is the graph of `source`."""
    network = source.network()
    unit = SizeRule(math.lcm(UNIT, rule.multiple), rule.minimum).side(1)
    known = [_operations(network, channels, (unit, unit))]
    varying: set[int] = set()  # the places of operations whose numbers follow the size, as the graph's do
    for size in (rule.size(rows * unit, cols * unit) for rows, cols in SIZES):
        found = _operations(network, channels, size)
        changes = [_changes(found, earlier) for earlier in known]
        if any(places is not None and places <= varying for places in changes):
            continue
        if math.prod(size) > MOST_PIXELS and not any(known):
            return
        if math.prod(size) > MOST_PIXELS or not _agrees(source, run, (channels, *size), scale):
            raise PnenError(
                f"{network.name} does something else on {size[1]}×{size[0]} pixels than on fewer: its forward "
                "branches on the size, which its graph cannot"
            )
        known.append(found)
        varying.update(*filter(None, changes))


def _changes(found: list[Operation] | None, earlier: list[Operation] | None) -> set[int] | None:
    """The places at which the same operations have other numbers. None if they are not the same operations."""
    if found is None or earlier is None or [name for name, _ in found] != [name for name, _ in earlier]:
        return None
    return {place for place, (new, old) in enumerate(zip(found, earlier, strict=True)) if new != old}


def _agrees(source: Source, run: Run, shape: tuple[int, int, int], scale: int) -> bool:
    image, expected = (x[0].permute(1, 2, 0).numpy() for x in calm_trial(source, *shape, scale))
    peak = max(1.0, float(np.abs(expected).max()))
    return psnr(run(np.ascontiguousarray(image)) / peak, expected / peak) >= SAME_PSNR
