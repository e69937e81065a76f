"""Running the user's module without changing it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line
from pnen_training.models.attention import Attention
from pnen_training.models.copying import copy_of


class Unfit(PnenError):
    """The module does not take an image of some size, or gives no picture for it."""


def described(tensor: Tensor) -> str:
    return "×".join(map(str, tensor.shape))


@contextmanager
def plain_pytorch() -> Iterator[None]:
    """Sets aside whatever modes the caller is in, and gives the random numbers back as they were."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), torch.random.fork_rng([]):
        yield


class PrivateCopy:
    """A module in eval mode, in FP32 on the CPU. `attention` replaces the scope of its blocks."""

    def __init__(self, original: nn.Module, attention: str | None = None, name: str | None = None) -> None:
        self._original = original
        try:
            with plain_pytorch(), warnings.catch_warnings(action="ignore"):
                self.module = _unwrapped(copy_of(original, _on_the_cpu))
                self.module.cpu().float().eval()
        except Exception as error:
            raise PnenError(f"cannot copy {type(original).__name__} to the CPU: {first_line(error)}") from error
        self.name = name or type(self.module).__name__
        for module in self.module.modules():
            if attention and isinstance(module, Attention):
                module.scope = attention

    def result(self, image: Tensor, watch: Callable[[nn.Module, Tensor], Any] | None = None) -> Any:
        """What the module returns, called by `watch` if there is one. It may overwrite its input, so it gets a copy."""
        # A lambda in the copy still calls the original's layers, so those are in eval mode for the while.
        training = [module for module in self._original.modules() if module.training]
        try:
            for module in training:
                module.training = False
            with plain_pytorch(), warnings.catch_warnings(action="ignore"):
                copied = image.clone(memory_format=torch.contiguous_format)
                return watch(self.module, copied) if watch else self.module(copied)
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise Unfit(f"{self.name} fails on a {described(image)} image ({cause})") from error
        finally:
            for module in training:
                module.training = True


def _on_the_cpu(x: Tensor) -> Tensor:
    return x.to("cpu", torch.float32 if x.is_floating_point() else x.dtype)


def _unwrapped(module: nn.Module) -> nn.Module:
    """Without the wrappers for several GPUs and of `torch.compile`."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(module.module)
    if type(module).__name__ == "OptimizedModule":
        return _unwrapped(module.get_submodule("_orig_mod"))
    for name, child in list(module.named_children()):
        if (bare := _unwrapped(child)) is not child:
            setattr(module, name, bare)
    return module
