"""What every architecture shares: any input size, an entry, exits, and a residual on top of the input."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .base import Model, ModelConfig
from .block import GRID, AlignedBlock, BlockConfig
from .layers import BicubicUpsample, BoxBlur, conv, pad_to_multiple

CONTRAST = 4.0
"""Brings the spread of a photo in [0, 1] to about one."""

Restore = Callable[[Tensor], Tensor]
"""Y = X + R, from what the last convolution of an exit gives."""


@dataclass(frozen=True)
class NetworkConfig(ModelConfig):
    width: int = 64
    fold: int = 1
    """One feature pixel stands for fold × fold output pixels."""
    normalize: bool = False
    """Centre and stretch the input, and shrink the residual to match."""
    gate: bool = False
    """An exit also says how far to blur each input pixel, which is easier to learn than cancelling its texture."""
    block: BlockConfig | None = None


class Network(Model):
    """One of our architectures, which fills in `predict`."""

    config: NetworkConfig

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        self.upsample = BicubicUpsample(config.channels, config.scale) if config.scale > 1 else nn.Identity()
        # When a feature pixel is an input pixel, the entry reads the input rather than its enlargement.
        self.reads_input = config.fold == config.scale
        self.entry = self.new_entry(1 if self.reads_input else config.fold)
        self.outer = [self.entry]
        self.blur = BoxBlur()
        self.exit_fold = config.fold

    @property
    def block_fold(self) -> int:
        """One pixel of the block's map stands for this many of the entry's features, each way."""
        return 1

    @property
    def feature_multiple(self) -> int:
        """What the height and width of the entry's features must divide by."""
        return GRID if self.config.block else 1

    @property
    def multiple(self) -> int:
        return self.input_pixels(self.feature_multiple)

    @property
    def tile_alignment(self) -> int:
        if self.scope != "window" or not self.config.block:
            return self.multiple
        return math.lcm(self.multiple, self.input_pixels(self.block_fold * self.config.block.window_stride))

    @property
    def enlargement(self) -> int:
        return 1 if self.reads_input else self.config.scale

    def input_pixels(self, features: int) -> int:
        """The shortest run of input pixels that covers a whole number of runs of `features` feature pixels."""
        return math.lcm(features * self.config.fold, self.config.scale) // self.config.scale

    def outputs(self, image: Tensor) -> list[Tensor]:
        height, width = (size * self.config.scale for size in image.shape[2:])
        return [y[:, :, :height, :width] for y in self.aligned_outputs(pad_to_multiple(image, self.multiple))]

    def aligned_outputs(self, image: Tensor) -> list[Tensor]:
        """`outputs` for sizes that divide by `multiple`. It never looks at a size, so that it can be traced."""
        base = self.upsample(image)
        x = image if self.reads_input else base
        features = self.entry((x - 0.5) * CONTRAST if self.config.normalize else x)  # F₀  (1)
        return self.predict(features, self.restorer(base), x)

    def restorer(self, base: Tensor) -> Restore:
        """`base` is the input at the output's size."""
        channels, blurring = self.config.channels, self.blur(base) - base if self.config.gate else None

        def restore(residual: Tensor) -> Tensor:
            if self.exit_fold > 1:
                residual = torch.pixel_shuffle(residual, self.exit_fold)
            start = base
            if blurring is not None:
                start = base + residual[:, channels : channels + 1].sigmoid() * blurring
                residual = residual[:, 0:channels]
            return start + (residual * (1 / CONTRAST) if self.config.normalize else residual)

        return restore

    def predict(self, features: Tensor, restore: Restore, image: Tensor) -> list[Tensor]:
        """The outputs, from the features that the entry made of `image`, which is in [0, 1]."""
        raise NotImplementedError

    def new_entry(self, stride: int) -> nn.Conv2d:
        return nn.Conv2d(self.config.channels, self.config.width, 3 * stride, stride=stride, padding=stride)

    def new_exit(self, inputs: int, kernel: int = 3) -> nn.Conv2d:
        """The last convolution of an exit."""
        layer = conv(inputs, (self.config.channels + self.config.gate) * self.exit_fold**2, kernel, gain=0.1)
        self.outer.append(layer)
        return layer

    def new_block(self, width: int | None = None) -> nn.Module:
        block = self.config.block
        return AlignedBlock(width or self.config.width, **vars(block)) if block else nn.Identity()
