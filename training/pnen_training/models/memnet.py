"""MemNet (Tai, Yang, Liu and Xu, 2017), with a non-local block ahead of every five memory blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .layers import RELU_GAIN, WeightedSum, conv
from .network import Network, NetworkConfig, Restore


@dataclass(frozen=True)
class MemNetConfig(NetworkConfig):
    blocks: int = 6
    recursions: int = 6
    batch_norm: bool = True


def _activation(width: int, batch_norm: bool) -> nn.Module:
    # No scale or shift: the published parameter count has none, and the convolution that follows can scale.
    return nn.Sequential(nn.BatchNorm2d(width, affine=False), nn.ReLU(True)) if batch_norm else nn.ReLU()


class MemoryBlock(nn.Module):
    """One residual unit run again and again, then a gate over its results and those of all earlier blocks."""

    def __init__(self, config: MemNetConfig, memories: int) -> None:
        super().__init__()
        width, norm, gated = config.width, config.batch_norm, (config.recursions + memories) * config.width
        self.first, self.second = conv(width, width, gain=RELU_GAIN), conv(width, width, gain=0.1)
        # The weights are shared, but each recursion sees other statistics.
        self.before_first = nn.ModuleList(_activation(width, norm) for _ in range(config.recursions))
        self.before_second = nn.ModuleList(_activation(width, norm) for _ in range(config.recursions))
        self.before_gate = _activation(gated, norm) if norm else nn.Identity()
        self.gate = conv(gated, width, 1)

    def forward(self, features: Tensor, long_term: list[Tensor]) -> Tensor:
        short_term = []
        for before_first, before_second in zip(self.before_first, self.before_second, strict=True):
            features = features + self.second(before_second(self.first(before_first(features))))
            short_term.append(features)
        return self.gate(self.before_gate(torch.cat(short_term + long_term, 1)))  # N, d, h, w


class MemNet(Network):
    def __init__(self, config: MemNetConfig) -> None:
        super().__init__(config)
        self.memory = nn.ModuleList(MemoryBlock(config, index + 1) for index in range(config.blocks))
        self.non_local = nn.ModuleList(self.new_block() for _ in range(0, config.blocks, 5))
        self.before_exit = nn.ModuleList(
            _activation(config.width, True) if config.batch_norm else nn.Identity() for _ in range(config.blocks)
        )
        self.exit = self.new_exit(config.width)
        self.mix = WeightedSum(config.blocks)

    def predict(self, features: Tensor, restore: Restore, image: Tensor) -> list[Tensor]:
        long_term, predictions = [features], []
        for index, memory in enumerate(self.memory):
            if index % 5 == 0:
                features = self.non_local[index // 5](features)
            features = memory(features, long_term)
            long_term.append(features)
            predictions.append(restore(self.exit(self.before_exit[index](features))))
        return [self.mix(predictions), *predictions]
