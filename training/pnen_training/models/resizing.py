"""A U of other widths and units, which starts from the weights of a trained one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from .block import AlignedBlock
from .exact import GatedExitConv, ThresholdConv
from .presets import build_model
from .unet import ResidualUnit, UNet, UNetConfig

LEAST_THRESHOLD = 1e-3
"""At zero, a threshold has no gradient."""


@torch.no_grad()
def resized(
    old: UNet, widths: Sequence[int] | None = None, units: Sequence[int] | None = None, block: str = "pnb"
) -> UNet:
    """An exact U with every weight of `old` that it has a place for.

    What `old` lacks starts without effect, so an exact U that only grows gives the same output. One that loses
    channels, units, biases or its block gives a worse one, but wins most of that back far sooner than it learnt it.
    """
    new = UNet(_config(replace(old.config, block=None) if block == "none" else old.config, widths, units))
    for end in _branch_ends(new):
        end.weight.zero_()
    resting = _resting_outputs(old)
    for part, source in _counterparts(new, old):
        for layer, theirs in zip(part.modules(), source.modules(), strict=True):
            if isinstance(layer, nn.Conv2d) and isinstance(theirs, nn.Conv2d):
                _copy_convolution(layer, theirs, resting[theirs])
            else:
                for name, weight in layer.named_parameters(recurse=False):
                    weight.copy_(theirs.get_parameter(name))
    return new


def _config(old: UNetConfig, widths: Sequence[int] | None, units: Sequence[int] | None) -> UNetConfig:
    """A U of checkpoint format 2 takes today's block, since its own carries no colour."""
    widths, units = widths or (old.width, *old.widths), units or old.units
    block = "pnb" if old.block else "none"
    config = build_model(
        "unet-pnb", channels=old.channels, scale=old.scale, block=block, widths=widths, units=units
    ).config
    assert isinstance(config, UNetConfig)
    if not old.exact:
        return config
    return replace(config, block=old.block, colour=old.colour, block_level=min(old.block_level, len(widths)))


def _branch_ends(model: UNet) -> Iterator[nn.Conv2d]:
    """The layers whose result is added to the features."""
    yield from (unit.second for unit in model.modules() if isinstance(unit, ResidualUnit))
    yield from (layer for layer in model.up.modules() if isinstance(layer, nn.Conv2d))
    if isinstance(model.non_local, AlignedBlock):
        yield model.non_local.project


def _counterparts(new: UNet, old: UNet) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Each part of `new` that `old` has too, with that."""
    yield from ((new.entry, old.entry), (new.exit, old.exit))
    yield from zip(new.down, old.down, strict=False)
    yield from zip(new.up, old.up, strict=False)
    for ours, theirs in (*zip(new.encode, old.encode, strict=False), *zip(new.decode, old.decode, strict=False)):
        places = list(ours.children())
        yield from zip(places, _weightiest(theirs, len(places)), strict=False)
    if old.config.exact and new.config.block and new.config.block_level == old.config.block_level:
        yield new.non_local, old.non_local


def _weightiest(level: nn.Module, count: int) -> list[ResidualUnit]:
    """The `count` units with the largest weights, in their order. Weight decay shrinks those that do little."""
    units = [unit for unit in level.children() if isinstance(unit, ResidualUnit)]
    kept = sorted(units, key=lambda unit: -float(unit.first.weight.norm() * unit.second.weight.norm()))[:count]
    return [unit for unit in units if unit in kept]


def _copy_convolution(layer: nn.Conv2d, source: nn.Conv2d, resting: Tensor) -> None:
    """Added outputs keep their fresh weights, and the copied ones ignore added inputs."""
    outputs, inputs = map(min, layer.weight.shape[:2], source.weight.shape[:2])
    layer.weight[:outputs] = 0
    layer.weight[:outputs, :inputs] = source.weight[:outputs, :inputs]
    if isinstance(layer, GatedExitConv):
        layer.levels.copy_(resting[-len(layer.levels) :])
    elif isinstance(layer, ThresholdConv):
        layer.levels[:outputs] = (-resting[:outputs]).clamp(min=LEAST_THRESHOLD)
    elif layer.bias is not None:
        layer.bias[:outputs] = resting[:outputs]


def _resting_outputs(model: UNet) -> dict[nn.Module, Tensor]:
    """What each convolution gives in the middle of a plain grey image.

    An exact U's features are zero there, so this is the one bias that stands for all those that came before it.
    """
    found: dict[nn.Module, Tensor] = {}

    def note(layer: nn.Module, _: object, output: Tensor) -> None:
        found[layer] = output[0, :, output.shape[2] // 2, output.shape[3] // 2].clone()

    hooks = [layer.register_forward_hook(note) for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    side = 8 * model.multiple
    model(torch.full((1, model.config.channels, side, side), 0.5))
    for hook in hooks:
        hook.remove()
    return found
