"""PNEN (section III of the paper)."""

from dataclasses import dataclass

from torch import Tensor, nn

from .layers import RELU_GAIN, WeightedSum, conv
from .network import Network, NetworkConfig, Restore

DILATIONS = (1, 2, 4, 2, 1)


@dataclass(frozen=True)
class PnenConfig(NetworkConfig):
    blocks: int = 3
    exit_width: int = 64
    batch_norm: bool = True


class DilatedUnit(nn.Module):
    """Conv-BN-ReLU-Conv around a skip. Five of them are a dilated residual block (figure 3)."""

    def __init__(self, width: int, dilation: int, batch_norm: bool) -> None:
        super().__init__()
        self.first = conv(width, width, dilation=dilation, gain=RELU_GAIN)
        self.norm = nn.BatchNorm2d(width) if batch_norm else nn.Identity()
        self.second = conv(width, width, dilation=dilation, gain=0.1)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.norm(self.first(features)).relu_())


class Pnen(Network):
    def __init__(self, config: PnenConfig) -> None:
        super().__init__(config)
        width, narrow, groups = config.width, config.exit_width, range(config.blocks)
        self.dilated = nn.ModuleList(
            nn.Sequential(*(DilatedUnit(width, d, config.batch_norm) for d in DILATIONS)) for _ in groups
        )
        self.non_local = nn.ModuleList(self.new_block() for _ in groups)
        self.exits = nn.ModuleList(
            nn.Sequential(
                *(conv(width, narrow, gain=RELU_GAIN), nn.ReLU(True)),
                *(conv(narrow, narrow, gain=RELU_GAIN), nn.ReLU(True)),
                self.new_exit(narrow),
            )
            for _ in groups
        )
        self.mix = WeightedSum(config.blocks)

    def predict(self, features: Tensor, restore: Restore, image: Tensor) -> list[Tensor]:
        predictions = []
        for dilated, non_local, exit_ in zip(self.dilated, self.non_local, self.exits, strict=True):
            features = non_local(dilated(features))  # Fₘ: N, d, h, w               (2)
            predictions.append(restore(exit_(features)))  # Yₘ = X + Rₘ  (3)
        return [self.mix(predictions), *predictions]  # Y = Σ wₘ·Yₘ                 (4)
