"""Adding the pyramid block to a network that was built without it."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from pnen_runtime.exports.shipped import PHOTO

from .added_block import FIRST_SPREAD, AddedBlock
from .block import GRID
from .copying import Module, copy_of
from .foreign import ForeignModel, as_model, try_on
from .network import Network

NAME = "added_block"
"""A block is a child of the layer that it follows, so the network's own weights keep their names."""
SIZE = 64, 96
"""Of the image that finds the layers' shapes. It is not square, so that rows cannot pass for columns."""
FEWEST_CHANNELS = 8
BUDGET = 0.15
"""A block has the finest scales with which it costs no more than this share of the network's arithmetic."""
SCALES = ((2, 4, 8), (4, 8), (8,))
OPTIONS: dict[str, Any] = {
    "by_distance": True,
    "pyramid": "recursive",
    "key_width": 16,
    "value_width": 16,
    "window": 32,
    "window_stride": 24,
}
DEPTH = 0.37
"""Unless told, the block follows about this share of the layers at its resolution. The rest make use of it."""


@dataclass(frozen=True)
class _Place:
    """A layer whose result is a feature map."""

    name: str
    channels: int
    zoom: Fraction
    """Its side over the image's."""
    spread: float
    """The standard deviation within its channels, on a photo."""


def add_block(model: Module, after: str | Sequence[str] | None = None, **options: Any) -> Module:
    """A copy of `model` with a pyramid block behind each layer named in `after`. At first it gives the same output.

    Names are those of `named_modules()`. Without any, the block goes a third of the way through the layers
    at the network's lowest resolution.
    `options` are `by_distance` and those of `PyramidNonLocalBlock`.
    """
    enhanced = copy_of(model)
    places, flops = _survey(enhanced)
    names = [after] if isinstance(after, str) else list(after or _usual_names(enhanced, places))
    for name in names:
        if name not in places:
            raise ValueError(_why_not(name, enhanced, places))
        place = places[name]
        found = {"scales": _scales(place, BUDGET * flops / len(names)), "spread": place.spread}
        attach(enhanced, name, place.channels, OPTIONS | found | options)
    return enhanced


def attach(model: nn.Module, after: str, channels: int, options: dict[str, Any]) -> None:
    layer, weight = _network(model).get_submodule(after), next(model.parameters())
    if hasattr(layer, NAME):
        raise ValueError(f"{after} has a block behind it already")
    layer.add_module(NAME, AddedBlock(channels, **options).to(weight.device, weight.dtype).train(layer.training))
    if type(layer).forward is not nn.Sequential.forward:  # which calls its new last child by itself
        layer.register_forward_hook(_enhance)


def added_blocks(model: nn.Module) -> dict[str, AddedBlock]:
    """By the layer that each follows."""
    modules = _network(model).named_modules()
    return {name.removesuffix(f".{NAME}"): block for name, block in modules if isinstance(block, AddedBlock)}


def describe_added(model: nn.Module) -> list[dict[str, Any]]:
    """The keywords with which `attach` adds the same blocks again."""
    return [
        {"after": after, "channels": block.project.out_channels, "options": block.options}
        for after, block in added_blocks(model).items()
    ]


def _enhance(layer: nn.Module, inputs: Any, features: Tensor) -> Tensor:
    return layer.get_submodule(NAME)(features)


def _network(model: nn.Module) -> nn.Module:
    """Layers go by the names that their authors gave them."""
    return model.network if isinstance(model, ForeignModel) else model


def _takes_a_child(layer: nn.Module) -> bool:
    """A container with a `forward` of its own would also run the block inside that."""
    container = isinstance(layer, nn.Sequential | nn.ModuleList | nn.ModuleDict)
    return not container or type(layer).forward is nn.Sequential.forward


def _survey(model: nn.Module) -> tuple[dict[str, _Place], float]:
    """The places in the order in which they run, and the network's multiply-adds for each pixel of the image."""
    whole = as_model(model)
    size = [side * -(-whole.multiple // 32) for side in SIZE]
    shapes: dict[str, list[Any]] = {}
    spreads: dict[str, float] = {}

    def watch(name: str, layer: nn.Module) -> Any:
        def note(layer: nn.Module, inputs: Any, result: Any) -> None:
            shapes.setdefault(name, []).append(result.shape if isinstance(result, Tensor) else ())
            if isinstance(result, Tensor) and result.dim() == 4:
                spreads[name] = math.sqrt(result.float().var((2, 3), correction=0).mean())

        return layer.register_forward_hook(note)

    hooks = [watch(name, layer) for name, layer in _network(model).named_modules() if name and _takes_a_child(layer)]
    with FlopCounterMode(display=False) as counter:
        try_on(whole, _photo(whole.config.channels, *size))
    for hook in hooks:
        hook.remove()
    places = {}
    for name, (shape, *others) in shapes.items():
        if len(shape) == 4 and shape[0] == 1 and not others and min(shape[2:]) > 1 and shape[2] < shape[3]:
            spread = spreads[name] if 1e-4 < spreads[name] < math.inf else FIRST_SPREAD  # a layer may start at zero
            places[name] = _Place(name, shape[1], Fraction(shape[2], size[0]), spread)
    return places, counter.get_total_flops() / 2 / (size[0] * size[1])


def _photo(channels: int, height: int, width: int) -> Tensor:
    with Image.open(PHOTO) as photo:
        pixels = np.array(photo.convert("L" if channels == 1 else "RGB").resize((width, height)))
    return torch.from_numpy(pixels).view(1, height, width, channels).permute(0, 3, 1, 2).contiguous() / 255


def _usual_names(model: nn.Module, places: dict[str, _Place]) -> list[str]:
    layers = dict(_network(model).named_modules())
    kept = [name for name in places if name.startswith("non_local") and isinstance(layers[name], nn.Identity)]
    if kept and isinstance(model, Network):  # our architectures keep a place for each block
        return kept
    wide = [place for place in places.values() if place.channels >= FEWEST_CHANNELS and NAME not in place.name]
    if not wide:
        raise ValueError(f"{type(model).__name__} has no layer that gives a map of {FEWEST_CHANNELS} or more channels")
    # The shallowest layers lie on the trunk, and deeper ones in its branches.
    depths = sorted(place.name.count(".") for place in wide)
    trunk = [place for place in wide if place.name.count(".") <= depths[min(3, len(depths) - 1)]]
    lowest = min(round(place.zoom * GRID) for place in trunk)  # a border of a few pixels makes no other level
    level = [place for place in trunk if round(place.zoom * GRID) == lowest]
    level = level[: max(1, round(DEPTH * len(level)))]
    # Features are best matched after their activation.
    return [next((p for p in level[:-3:-1] if not isinstance(layers[p.name], nn.Conv2d)), level[-1]).name]


def _scales(place: _Place, budget: float) -> tuple[int, ...]:
    width, window, overlap = OPTIONS["key_width"], OPTIONS["window"], OPTIONS["window"] / OPTIONS["window_stride"]

    def cost(scales: tuple[int, ...]) -> float:
        attention = overlap**2 * sum((window / scale) ** 2 for scale in scales) * 2 * width
        return float(place.zoom) ** 2 * (
            attention + place.channels * (width * (1 + len(scales)) + place.channels * 4 / 3)
        )

    return next((scales for scales in SCALES if cost(scales) <= budget), SCALES[-1])


def _why_not(name: str, model: nn.Module, places: dict[str, _Place]) -> str:
    near = ", ".join(difflib.get_close_matches(name, places, cutoff=0))
    if name not in dict(_network(model).named_modules()):
        return f"there is no layer {name!r}; the nearest that could take a block: {near}"
    return (
        f"layer {name!r} cannot take a block: it must run once, give an N×C×H×W map, and be no container with a "
        f"forward of its own. The nearest that can: {near}"
    )
