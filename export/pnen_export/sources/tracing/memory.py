"""Which pixel of which step lies where in a tensor's memory.

Following memory rather than tensors makes views and in-place writes come out right by themselves. A run of views and
copies becomes steps only once something computes with its result, and is judged by where the pixels ended up.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .origins import CONSTANT, gathered, numbered, step_of
from .steps import LINE_POOL, WHOLE_IMAGE, Refusal, Site, TracedStep, TracedSteps


@dataclass
class _Contents:
    """Of one storage. `origins` takes a pass over it, so it is only made when `step` does not say it all."""

    step: str | None = None
    layout: Any = None
    """The shape, strides and offset under which the storage is the result of `step`."""
    origins: Tensor | None = None
    refusal: Refusal | None = None
    """Raised only if the output comes to depend on this, so that a module may compute what it likes on the side."""
    mover: Site | None = None
    """What last reordered the values, to be blamed if they no longer form a picture."""


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


class Memory:
    def __init__(self, steps: TracedSteps) -> None:
        self.steps = steps
        self._contents: WeakKeyDictionary[Any, _Contents] = WeakKeyDictionary()

    def follows(self, value: Any) -> bool:
        """Whether `value` is a tensor that shares memory with something made from the image."""
        return isinstance(value, Tensor) and value.layout == torch.strided and value.untyped_storage() in self._contents

    def check(self, tensor: Tensor) -> None:
        if self.follows(tensor) and (refusal := self._contents[tensor.untyped_storage()].refusal):
            raise refusal

    def spoil(self, tensor: Tensor, refusal: Refusal) -> None:
        self._contents[tensor.untyped_storage()] = _Contents(refusal=refusal)

    def mover(self, tensor: Tensor) -> Site | None:
        return self._contents[tensor.untyped_storage()].mover if self.follows(tensor) else None

    def blame(self, tensor: Tensor, site: Site | None) -> None:
        self._contents[tensor.untyped_storage()].mover = site

    def write(self, tensor: Tensor, source: str | Tensor) -> None:
        """`tensor` now holds the result of a step, or values with these origins."""
        storage = tensor.untyped_storage()
        if tensor.numel() * tensor.element_size() == storage.nbytes():
            self._contents[storage] = _Contents(source, _layout(tensor)) if isinstance(source, str) else _Contents()
            if isinstance(source, str):
                return
        if self._contents.setdefault(storage, _Contents()).refusal is None:
            self.origins(tensor).copy_(
                numbered(self.steps, source, tensor.shape) if isinstance(source, str) else source
            )
            self._contents[storage].step = None

    def origins(self, tensor: Tensor) -> Tensor:
        """The origin of each of `tensor`'s values."""
        self.check(tensor)
        if not self.follows(tensor):
            return torch.full(tensor.shape, CONSTANT)
        contents = self._contents[tensor.untyped_storage()]
        if contents.origins is None:
            contents.origins = torch.full((tensor.untyped_storage().nbytes() // tensor.element_size(),), CONSTANT)
            if contents.step:
                contents.origins.as_strided(*contents.layout).copy_(
                    numbered(self.steps, contents.step, contents.layout[0])
                )
        return contents.origins.as_strided(*_layout(tensor))

    def whole(self, tensor: Tensor) -> str | None:
        """The step whose result `tensor` is, as it stands."""
        self.check(tensor)
        contents = self._contents.get(tensor.untyped_storage())
        return contents.step if contents and contents.layout == _layout(tensor) else None

    def size_behind(self, tensor: Tensor) -> tuple[int, int]:
        """Of the map that the first value of `tensor` comes from."""
        return self._step_behind(tensor).size

    def _step_behind(self, tensor: Tensor) -> TracedStep:
        step = self.whole(tensor)
        return self.steps[step] if step else step_of(self.steps, int(self.origins(tensor)[(0,) * tensor.dim()]))

    def channels_last(self, tensor: Tensor) -> tuple[int, int] | None:
        """The size of the map, if `tensor` has its pixels in order along the first axes, and then channels."""
        if not (self.follows(tensor) and tensor.dim() and tensor.numel()):
            return None
        size = self.size_behind(tensor)
        if (tensor.shape[-2:] == size and self.whole(tensor)) or tensor.shape[:-1].numel() != size[0] * size[1]:
            return None
        pixels = self.origins(tensor)[..., 0].flatten()
        return size if torch.equal(pixels, pixels[0] + torch.arange(len(pixels))) else None

    def read(self, tensor: Tensor) -> str:
        """The step that gives `tensor`, with all but its last two axes as channels. Adds the steps that this takes."""
        if step := self.whole(tensor):
            return step
        if tensor.dim() >= 2 and tensor.numel():
            origins, values = (x.reshape(-1, *tensor.shape[-2:]) for x in (self.origins(tensor), tensor))
            if step := gathered(self.steps, origins, values):
                return step
        why = "moves pixels in a way that no layer of ours does, such as flipping, transposing, flattening or wrapping"
        if self.follows(tensor) and tensor.numel() and (source := self._step_behind(tensor)).op == LINE_POOL:
            raise Refusal(source.site, WHOLE_IMAGE)
        raise Refusal(self.mover(tensor) or self.steps.site, why)
