"""Published weights, whose architecture spandrel recognises."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line

from .foreign import Foreign, ForeignConfig

OWN_NETWORK = "to deploy a network of your own, load it in Python and call pnen_export.export (docs/own-network.md)"
SHOWN_NAMES = 3


@contextmanager
def _torchvision_if_it_works() -> Iterator[None]:
    """torchvision imports only beside the very torch that it was built for. spandrel needs it for two architectures,
    one for faces and one for holes, so the others are not made to wait for that."""
    absent: list[str] = []
    try:
        import torchvision  # noqa: F401
    except (ImportError, RuntimeError):
        absent = ["torchvision", "torchvision.transforms", "torchvision.transforms.functional"]
    for name in absent:
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(dict.fromkeys(("InterpolationMode", "normalize", "rotate"), _needs_torchvision))
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]


def _needs_torchvision(*_: Any, **__: Any) -> NoReturn:
    raise PnenError("this architecture needs a torchvision that fits the installed torch")


def import_spandrel(name: str) -> ModuleType:
    """`name` is that of the file that needs it."""
    try:
        with warnings.catch_warnings(action="ignore"), _torchvision_if_it_works():
            import spandrel
    except ImportError as error:
        raise PnenError(
            f"{name} is not a pnen checkpoint. Published weights need {error.name}: install pnen with the extra "
            f"[import]; {OWN_NETWORK}"
        ) from error
    return spandrel


def _one_at_a_time(call: Callable[[nn.Module, Tensor], Tensor], network: nn.Module, batch: Tensor) -> Tensor:
    return call(network, batch) if len(batch) == 1 else torch.cat([call(network, image[None]) for image in batch])


def from_weights(content: Mapping[str, Any], name: str) -> Foreign:
    """The network whose state dict is `content`, or lies in it as trainers save it. `name` is for messages."""
    spandrel = import_spandrel(name)
    weights = dict(content)
    try:
        weights = spandrel.canonicalize_state_dict(weights)
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
            found = spandrel.MAIN_REGISTRY.load(weights)
    except spandrel.UnsupportedModelError:
        names = ", ".join(map(str, list(weights)[:SHOWN_NAMES])) + (", …" if len(weights) > SHOWN_NAMES else "")
        raise PnenError(
            f"{name} holds PyTorch weights ({names}), but is not a pnen checkpoint, nor of an architecture that "
            f"spandrel knows; {OWN_NETWORK}"
        ) from None
    except Exception as error:
        raise PnenError(f"{name} looks like a known architecture, but does not load: {first_line(error)}") from error

    architecture, sizes = found.architecture.name, found.size_requirements
    if found.purpose == "Inpainting":
        raise PnenError(
            f"{name} is {architecture}, which fills in holes and needs a mask; pnen gives a model one image"
        )
    if found.input_channels != found.output_channels or found.input_channels not in (1, 3):
        raise PnenError(
            f"{name} is {architecture} from {found.input_channels} channels to {found.output_channels}; "
            "pnen runs grey to grey, and RGB to RGB"
        )
    config = ForeignConfig(
        found.input_channels,
        found.scale,
        architecture,
        published=True,
        multiple=sizes.multiple_of,
        minimum=max(1, sizes.minimum),
        square=sizes.square,
        tiles_well=found.tiling == spandrel.ModelTiling.SUPPORTED,
    )
    # The descriptor's own call clips the result and stops gradients, so only its inner function serves.
    call = found._call_fn
    first = next(layer for layer in found.model.modules() if isinstance(layer, nn.Conv2d))
    if first.in_channels == config.channels + 1:  # spandrel adds a noise map, but only to a batch of one
        call = partial(_one_at_a_time, call)
    model = Foreign(found.model.float().eval(), config, call)
    safe = {torch.float16: found.supports_half, torch.bfloat16: found.supports_bfloat16}
    model.unsafe_types = tuple(dtype for dtype, supported in safe.items() if not supported)
    return model.eval()
