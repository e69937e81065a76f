"""Published weights, whose architecture spandrel recognises."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line

from ..state_dicts import StateDict, state_dicts
from .base import Model
from .foreign import ForeignConfig, ForeignModel, as_model
from .sizes import SizeRule

OWN_NETWORK = (
    "for a network of your own, name its class with --module FILE.py:NAME, or load it in Python and call "
    "pnen_export.export (docs/own-network.md)"
)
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


def _some(names: Iterable[Any]) -> str:
    names = list(map(str, names))
    return ", ".join(names[:SHOWN_NAMES]) + (", …" if len(names) > SHOWN_NAMES else "")


def _recognised(content: Mapping[str, Any], name: str) -> Any:
    """spandrel's descriptor of the first state dict in `content` that it can load."""
    spandrel, failures = import_spandrel(name), []
    for weights in (candidates := state_dicts(content)):
        try:
            with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
                return spandrel.MAIN_REGISTRY.load(dict(weights))
        except spandrel.UnsupportedModelError:
            continue
        except Exception as error:
            failures.append(error)
    if failures:
        reason = first_line(failures[0])
        raise PnenError(f"{name} looks like a known architecture, but does not load: {reason}; {OWN_NETWORK}")
    largest: Mapping[str, Any] = max(candidates, key=len) if candidates else content
    raise PnenError(
        f"{name} holds PyTorch weights ({_some(largest)}), but is not a pnen "
        f"checkpoint, nor of an architecture that spandrel knows; {OWN_NETWORK}"
    )


def into_module(content: Mapping[str, Any], name: str, module: nn.Module) -> Model:
    return as_model(with_weights(content, name, module))


def with_weights(content: Mapping[str, Any], name: str, module: nn.Module) -> nn.Module:
    """`module`, with the first state dict in `content` that has exactly its names."""
    wanted, kind = module.state_dict(), type(module).__name__
    none: StateDict = {}
    weights = min(state_dicts(content), key=lambda found: len(found.keys() ^ wanted.keys()), default=none)
    # BatchNorm's count of steps is younger than some published weights, and plays no part in a result.
    missing = [key for key in wanted if key not in weights and not key.endswith("num_batches_tracked")]
    shapes = [
        f"{key} is {list(weights[key].shape)} there and {list(value.shape)} in {kind}"
        for key, value in wanted.items()
        if key in weights and weights[key].shape != value.shape
    ]
    extra = [key for key in weights if key not in wanted]
    for fault, names in ("it lacks ", missing), (f"{kind} has no ", extra), ("", shapes[:1]):
        if names:
            raise PnenError(f"{name} does not fit {kind}: {fault}{_some(names)}. Check the module's arguments")
    module.load_state_dict(weights, strict=False)
    return module.float().eval()


def from_weights(content: Mapping[str, Any], name: str) -> ForeignModel:
    """The network whose state dict is `content`, or lies in it as trainers save it. `name` is for messages."""
    found = _recognised(content, name)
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
        sizes=SizeRule(sizes.multiple_of, max(1, sizes.minimum), sizes.square, mirrors=True),
        tiles_well=found.tiling == import_spandrel(name).ModelTiling.SUPPORTED,
    )
    # The descriptor's own call clips the result and stops gradients, so only its inner function serves.
    call = found._call_fn
    first = next(layer for layer in found.model.modules() if isinstance(layer, nn.Conv2d))
    if first.in_channels == config.channels + 1:  # spandrel adds a noise map, but only to a batch of one
        call = partial(_one_at_a_time, call)
    model = ForeignModel(found.model.float().eval(), config, call)
    safe = {torch.float16: found.supports_half, torch.bfloat16: found.supports_bfloat16}
    model.unsafe_types = tuple(dtype for dtype, supported in safe.items() if not supported)
    return model.eval()
