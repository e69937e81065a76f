"""Convolutions with which every feature of a plain image is zero, whatever the weights.

Zero padding is then exact, a plain image comes back unchanged, and a constant added to the input is added to the
output. Each layer applies its constraint as it runs, so no optimiser, and no rounding of the weights, can undo it.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .layers import RELU_GAIN


class ZeroSumConv(nn.Conv2d):
    """An entry that sees only differences: it repeats the border, and each filter sums to zero over each channel."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__(inputs, outputs, 3 * stride, stride, bias=False)
        with torch.no_grad():
            self.weight.mul_(2)  # the differences in a photo are smaller than its values

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight - self.weight.mean(dim=(2, 3), keepdim=True)
        return F.conv2d(F.pad(x, self.stride * 2, mode="replicate"), weight, stride=self.stride)


class DerivedBiasConv(nn.Conv2d):
    """A 3×3 convolution that keeps the size, and derives its bias from the parameter `levels`."""

    def __init__(self, inputs: int, outputs: int, gain: float, levels: Tensor) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=False)
        self.levels = nn.Parameter(levels)
        with torch.no_grad():
            self.weight.mul_(gain)

    def derived_bias(self) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.weight, self.derived_bias(), padding=1)


class ThresholdConv(DerivedBiasConv):
    """Before a ReLU, with biases of at most zero.

    Without any, the network would scale with its input, and no stretch of the image could set a strength.
    """

    def __init__(self, width: int) -> None:
        super().__init__(width, width, RELU_GAIN, torch.full((width,), 1e-3))  # at zero, abs has no gradient

    def derived_bias(self) -> Tensor:
        return -self.levels.abs()


class GatedExitConv(DerivedBiasConv):
    """An exit on which only the last `gates` outputs have a bias. They scale a blur, which a plain image survives."""

    def __init__(self, inputs: int, outputs: int, gates: int) -> None:
        super().__init__(inputs, outputs, 0.1, torch.zeros(gates))

    def derived_bias(self) -> Tensor:
        return F.pad(self.levels, (self.out_channels - len(self.levels), 0))


def drop_biases(*modules: nn.Module) -> None:
    for layer in (layer for module in modules for layer in module.modules() if isinstance(layer, nn.Conv2d)):
        layer.bias = None


def bias_of(layer: nn.Conv2d) -> Tensor:
    """What any convolution adds to each output."""
    if isinstance(layer, DerivedBiasConv):
        return layer.derived_bias()
    return layer.weight.new_zeros(layer.out_channels) if layer.bias is None else layer.bias
