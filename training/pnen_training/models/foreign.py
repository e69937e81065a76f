"""A network that is not ours, as a `Model`: a published one, or any module of the user's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line

from .base import Model, ModelConfig
from .sizes import SizeRule

CHANNELS = (3, 1)
MULTIPLES = (1, 2, 4, 8, 16, 32, 64)
FEW_CHANNELS = 4
"""A convolution that mixes no more channels than this works on the image itself, or is depthwise."""


@dataclass(frozen=True)
class ForeignConfig(ModelConfig):
    architecture: str = ""
    published: bool = False
    """spandrel builds the network from its weights. Any other needs its code, which no file holds."""
    sizes: SizeRule = field(default_factory=SizeRule)
    tiles_well: bool = True


def _call(network: nn.Module, image: Tensor) -> Tensor:
    return network(image)


class ForeignModel(Model):
    config: ForeignConfig

    def __init__(
        self, network: nn.Module, config: ForeignConfig, call: Callable[[nn.Module, Tensor], Tensor] = _call
    ) -> None:
        """`call` runs the network on a padded image, and may give it more inputs or pick among its outputs."""
        super().__init__()
        self.network, self.config, self.call = network, config, call
        self.outer = [
            layer
            for layer in network.modules()
            if isinstance(layer, nn.Conv2d)
            and (
                layer.in_channels <= FEW_CHANNELS * layer.groups
                or layer.out_channels <= config.channels * config.scale**2
            )
        ]

    @property
    def multiple(self) -> int:
        return self.config.sizes.multiple

    @property
    def tile_alignment(self) -> int:
        return math.lcm(self.config.sizes.multiple, MULTIPLES[-1])

    def outputs(self, image: Tensor) -> list[Tensor]:
        config, (height, width) = self.config, image.shape[2:]
        padded = config.sizes.padded(image)
        result = self.call(self.network, image.clone() if padded is image else padded)  # some scale theirs in place
        return [result[:, :, : height * config.scale, : width * config.scale]]


def as_model(network: nn.Module) -> Model:
    """`network` itself if it is a `Model`. Otherwise its channels, scale and sizes are found by trying it."""
    if isinstance(network, Model):
        return network
    name, failures = type(network).__name__, []
    first = next((layer.in_channels for layer in network.modules() if isinstance(layer, nn.Conv2d)), None)
    for channels in sorted(CHANNELS, key=lambda count: count != first):
        for multiple in MULTIPLES:
            try:
                scale = _scale(network, channels, 64 + multiple)
            except Exception as error:
                failures.append(error)
                continue
            return ForeignModel(network, ForeignConfig(channels, scale, name, sizes=SizeRule(multiple, mirrors=True)))
    raise PnenError(
        f"{name} must take a grey or RGB N×C×H×W image and give N×C×sH×sW: {first_line(failures[len(MULTIPLES) - 1])}"
    ) from failures[len(MULTIPLES) - 1]


def try_on(network: nn.Module, image: Tensor) -> Tensor:
    """What `network` gives in eval mode, on its own device. It is left as it was."""
    modes = {module: module.training for module in network.modules()}
    weight = next(network.parameters(), image)
    try:
        with torch.no_grad():
            return network.eval()(image.to(weight.device, weight.dtype))
    finally:
        for module, training in modes.items():
            module.training = training


def _scale(network: nn.Module, channels: int, side: int) -> int:
    result = try_on(network, torch.full((1, channels, side, side), 0.5))
    if not isinstance(result, Tensor):
        raise TypeError(f"it returns a {type(result).__name__}")
    scale = max(1, result.shape[-1] // side)
    if result.shape != (1, channels, side * scale, side * scale):
        raise ValueError(f"it turns 1×{channels}×{side}×{side} into {'×'.join(map(str, result.shape))}")
    return scale
