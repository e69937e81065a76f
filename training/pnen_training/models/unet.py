"""A U-shaped body with one pyramid block. It is ours, not the paper's: a sixth of PNEN's arithmetic, and more reach."""

from dataclasses import dataclass
from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

from .block import GRID, AlignedBlock
from .colour_block import ColourBlock
from .exact import GatedExitConv, ThresholdConv, ZeroSumConv, bias_of, drop_biases
from .layers import RELU_GAIN, conv
from .network import Network, NetworkConfig, Restore


@dataclass(frozen=True)
class UNetConfig(NetworkConfig):
    """`width` is that of the first level. Each later level is half as tall and wide as the one before."""

    widths: tuple[int, ...] = (48, 64)
    """Of the later levels."""
    units: tuple[int, ...] = (1, 2, 3)
    """Residual units of each level, on the way down and again on the way up."""
    block_level: int = 3
    """The block sits in this level, counted from 1, after its units on the way down."""
    exact: bool = False
    """Plain colour comes back unchanged; see `exact.py`. Checkpoint format 2 has neither this nor `colour`."""
    colour: bool = False
    """The block carries the image's colours."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("widths", "units"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if len(self.units) != len(self.widths) + 1 or min((*self.widths, 1)) < 1 or min(self.units) < 0:
            raise ValueError(
                f"each level needs a width and a number of units, got {(self.width, *self.widths)} and {self.units}"
            )
        if self.block_level > len(self.units):
            raise ValueError(f"there is no level {self.block_level} for the block")


class ResidualUnit(nn.Module):
    def __init__(self, width: int, exact: bool = False) -> None:
        super().__init__()
        self.first = ThresholdConv(width) if exact else conv(width, width, gain=RELU_GAIN)
        self.second = conv(width, width, gain=0.1)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu_())

    def weights_and_biases(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.first.weight, bias_of(self.first), self.second.weight, bias_of(self.second)


class UNet(Network):
    config: UNetConfig

    def __init__(self, config: UNetConfig) -> None:
        super().__init__(config)
        widths = (config.width, *config.widths)
        self.encode, self.decode = (
            nn.ModuleList(
                nn.Sequential(*(ResidualUnit(width, config.exact) for _ in range(units)))
                for width, units in zip(widths, config.units, strict=True)
            )
            for _ in range(2)
        )
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(
            nn.Sequential(conv(coarse, 4 * fine, 1), nn.PixelShuffle(2)) for fine, coarse in pairwise(widths)
        )
        self.non_local = self.new_block(widths[config.block_level - 1])
        self.exit = self.new_exit(config.width)
        if config.exact:
            drop_biases(self.encode, self.decode, self.down, self.up, self.exit)
            if isinstance(block := self.non_local, AlignedBlock):  # queries and keys only choose among the values
                drop_biases(block.halve, block.value, block.project)

    def new_entry(self, stride: int) -> nn.Conv2d:
        config = self.config
        return ZeroSumConv(config.channels, config.width, stride) if config.exact else super().new_entry(stride)

    def new_block(self, width: int | None = None) -> nn.Module:
        config = self.config
        if config.block and config.colour:
            return ColourBlock(width or config.width, config.channels, **vars(config.block))
        return super().new_block(width)

    def new_exit(self, inputs: int, kernel: int = 3) -> nn.Conv2d:
        if not (self.config.exact and self.config.gate):
            return super().new_exit(inputs, kernel)
        self.outer.append(GatedExitConv(inputs, (self.config.channels + 1) * self.exit_fold**2, self.exit_fold**2))
        return self.outer[-1]

    @property
    def block_fold(self) -> int:
        return 1 << self.config.block_level - 1

    @property
    def feature_multiple(self) -> int:
        return max(1 << len(self.config.widths), self.block_fold * GRID if self.config.block else 1)

    def predict(self, features: Tensor, restore: Restore, image: Tensor) -> list[Tensor]:
        return [restore(self.exit(self.body(features, image)))]

    def body(self, features: Tensor, image: Tensor) -> Tensor:
        """From the entry's features to those that the exit reads."""
        skips = []
        for level, encode in enumerate(self.encode, 1):
            features = encode(features)  # N, widthₗ, h / 2ˡ⁻¹, w / 2ˡ⁻¹
            if level == self.config.block_level:
                features = self._enhance(features, image)
            if level <= len(self.down):
                skips.append(features)
                features = self.down[level - 1](features)
        for level in reversed(range(len(self.decode))):
            if level < len(skips):
                features = skips[level] + self.up[level](features)
            features = self.decode[level](features)
        return features

    def _enhance(self, features: Tensor, image: Tensor) -> Tensor:
        if not isinstance(self.non_local, ColourBlock):
            return self.non_local(features)
        return self.non_local(features, F.avg_pool2d(image, self.entry.stride[0] * self.block_fold))
