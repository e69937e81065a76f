"""Published weights, whose architecture spandrel recognises."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line

from .foreign import Foreign, ForeignConfig

OWN_NETWORK = "to deploy a network of your own, load it in Python and call pnen_export.export (docs/own-network.md)"
SHOWN_NAMES = 3


def _spandrel(name: str) -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            import spandrel
    except ModuleNotFoundError as error:
        raise PnenError(
            f"{name} holds a published network's weights, which need {error.name}: install pnen with the extra [import]"
        ) from error
    except Exception as error:  # mostly a torchvision that was built for another torch
        raise PnenError(f"{name} needs spandrel, which fails to import: {first_line(error)}") from error
    return spandrel


def _one_at_a_time(call: Callable[[nn.Module, Tensor], Tensor], network: nn.Module, batch: Tensor) -> Tensor:
    return call(network, batch) if len(batch) == 1 else torch.cat([call(network, image[None]) for image in batch])


def from_weights(content: Mapping[str, Any], name: str) -> Foreign:
    """The network whose state dict is `content`, or lies in it as trainers save it. `name` is for messages."""
    spandrel = _spandrel(name)
    weights = spandrel.canonicalize_state_dict(dict(content))
    try:
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
            found = spandrel.MAIN_REGISTRY.load(weights)
    except spandrel.UnsupportedModelError:
        names = ", ".join(list(weights)[:SHOWN_NAMES]) + (", …" if len(weights) > SHOWN_NAMES else "")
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
