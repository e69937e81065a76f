"""Giving a module the ends that pnen runs: one image in, and one out."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError
from pnen_training.models.base import Model
from pnen_training.models.foreign import ForeignModel

from ..tracing.copies import PrivateCopy, Unfit
from ..tracing.probing import Hints, first_result, scale_of
from ..tracing.settings import setting

SHAPES = ((1, 1, 1, 1), (1,), (1, 1))
"""A `forward` may expect a number in any of these."""

Around = Callable[[Callable[..., Any], Tensor], Any]
"""Calls the network that it is given, with more done before and after."""


class _Wrapped(nn.Module):
    def __init__(self, network: nn.Module, around: Around) -> None:
        super().__init__()
        self.network, self.around = network, around

    def forward(self, image: Tensor) -> Any:
        return self.around(self.network, image)


def wrapped(module: nn.Module, around: Around) -> nn.Module:
    if not isinstance(module, ForeignModel):
        return _Wrapped(module, around)
    result, call = copy.copy(module), module.call  # it keeps what is known of its sizes
    result.call = lambda network, image: around(partial(call, network), image)
    return result


@dataclass(frozen=True)
class _Ends:
    planes: Mapping[str, float]
    keywords: Mapping[str, float]
    take: str | None
    shape: tuple[int, ...] = SHAPES[0]

    def __call__(self, network: Callable[..., Any], image: Tensor) -> Any:
        keywords = {key: setting(image, key, value).view(self.shape) for key, value in self.keywords.items()}
        planes = [image[:, :1] * 0 + setting(image, *plane) for plane in self.planes.items()]
        result = network(torch.cat([image, *planes], 1) if planes else image, **keywords)
        if self.take is None:
            return result
        choices = dict(enumerate(result)) if isinstance(result, tuple | list) else {}
        choices |= {index - len(choices): value for index, value in choices.items()}
        choices |= result if isinstance(result, dict) else getattr(result, "_asdict", dict)()
        if self.take not in map(str, choices):
            raise LookupError(f"--take {self.take} names none of its outputs")
        return {str(key): value for key, value in choices.items()}[self.take]


def picture_module(
    module: nn.Module, name: str, take: str | None, settings: Mapping[str, float], hints: Hints
) -> nn.Module:
    """A setting goes to the argument of `forward` that has its name, or else becomes a further plane of the image."""
    if isinstance(module, Model) and (take or (settings and not isinstance(module, ForeignModel))):
        raise PnenError(f"{name} takes one image and gives one, so it has no use for --take or --set")
    _, *arguments = inspect.signature(module.forward).parameters.values() if _is_python(module) else [None]
    named = [x for x in arguments if x and x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    if unset := [x.name for x in named if x.default is x.empty and x.name not in settings]:
        raise PnenError(f"{name} takes more than an image: add {' '.join(f'--set {key}=VALUE' for key in unset)}")
    if take is None and not settings:
        return module
    keywords = {x.name: settings[x.name] for x in named if x.name in settings}
    ends = _Ends({key: value for key, value in settings.items() if key not in keywords}, keywords, take)
    if isinstance(module, ForeignModel):
        module = copy.copy(module)
        module.call = nn.Module.__call__  # spandrel's own call would add a noise map of its choosing
    errors = []
    for candidate in (wrapped(module, replace(ends, shape=shape)) for shape in SHAPES[: None if keywords else 1]):
        try:
            image, result = first_result(network := PrivateCopy(candidate, name=name), hints)
            if isinstance(result, Tensor) and result.dim() != image.dim():
                scale_of(network, image, result, None)  # says what is wrong with it
            return candidate
        except Unfit as error:
            errors.append(error)
    planes = f"; it has no argument {' or '.join(ends.planes)}, so that was tried as a plane" * bool(ends.planes)
    raise PnenError(f"{errors[0]}{planes}") from errors[0].__cause__


def _is_python(module: nn.Module) -> bool:
    return inspect.ismethod(module.forward)
