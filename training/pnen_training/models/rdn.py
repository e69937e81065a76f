"""RDN (Zhang, Tian, Kong, Zhong and Fu, 2020), with non-local blocks a third and two thirds of the way in."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .layers import RELU_GAIN, conv
from .network import Network, NetworkConfig, Restore


@dataclass(frozen=True)
class RdnConfig(NetworkConfig):
    blocks: int = 16
    layers: int = 8
    growth: int = 64
    wide_exit: bool = True
    """Shuffle all the features up to the output's size before the last convolution, not just the image after it."""


class DenseBlock(nn.Module):
    def __init__(self, config: RdnConfig) -> None:
        super().__init__()
        widths = [config.width + index * config.growth for index in range(config.layers + 1)]
        self.layers = nn.ModuleList(conv(width, config.growth, gain=RELU_GAIN) for width in widths[:-1])
        self.fuse = conv(widths[-1], config.width, 1, gain=0.1)

    def forward(self, features: Tensor) -> Tensor:
        dense = features
        for layer in self.layers:
            dense = torch.cat([dense, layer(dense).relu_()], 1)  # N, d + i·growth, h, w
        return features + self.fuse(dense)


class Rdn(Network):
    def __init__(self, config: RdnConfig) -> None:
        super().__init__(config)
        width, fold = config.width, config.fold
        self.shallow = conv(width, width)
        self.dense = nn.ModuleList(DenseBlock(config) for _ in range(config.blocks))
        third = max(1, config.blocks // 3)  # after blocks 5 and 10 of 16
        self.non_local = nn.ModuleDict({str(n): self.new_block() for n in (third, 2 * third) if n <= config.blocks})
        self.fuse = nn.Sequential(conv(config.blocks * width, width, 1), conv(width, width))
        if config.wide_exit and fold > 1:
            self.exit_fold = 1
            self.exit = nn.Sequential(conv(width, width * fold**2), nn.PixelShuffle(fold), self.new_exit(width))
        else:
            self.exit = nn.Sequential(conv(width, width), nn.ReLU(True), self.new_exit(width, 1))

    def predict(self, features: Tensor, restore: Restore, image: Tensor) -> list[Tensor]:
        deep, levels = self.shallow(features), []
        for number, dense in enumerate(self.dense, 1):
            deep = dense(deep)
            if str(number) in self.non_local:
                deep = self.non_local[str(number)](deep)
            levels.append(deep)
        return [restore(self.exit(features + self.fuse(torch.cat(levels, 1))))]
