"""What training, evaluation and export ask of any model, ours or not."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .attention import Attention


@dataclass(frozen=True)
class ModelConfig:
    channels: int = 3
    scale: int = 1
    """The output is this many times the size of the input."""

    def __post_init__(self) -> None:
        if self.channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, got {self.channels}")
        for name, value in vars(self).items():
            if type(value) is int and value < 1:
                raise ValueError(f"{name} must be 1 or more, got {value}")


class Model(nn.Module):
    """N×C×H×W in [0, 1] to N×C×sH×sW, for any H and W."""

    config: ModelConfig
    outer: list[nn.Conv2d]
    """The convolutions that Muon does not suit, as they mix few channels, such as those that read or write pixels."""
    unsafe_types: tuple[torch.dtype, ...] = ()
    """The 16-bit types in which the model is known to go wrong."""

    @property
    def multiple(self) -> int:
        """Inputs are padded to a multiple of this."""
        raise NotImplementedError

    @property
    def tile_alignment(self) -> int:
        """A part of the image that starts on a multiple of this meets every stride and window as the whole does."""
        raise NotImplementedError

    @property
    def enlargement(self) -> int:
        """How much larger than the input the image is that the first layer reads."""
        return 1

    @property
    def scope(self) -> str:
        """`window`, `global`, or `none` for a network without a non-local block."""
        return next((module.scope for module in self.modules() if isinstance(module, Attention)), "none")

    def set_scope(self, scope: str) -> None:
        for module in self.modules():
            if isinstance(module, Attention):
                module.scope = scope

    def forward(self, image: Tensor) -> Tensor:
        return self.outputs(image)[0]

    def outputs(self, image: Tensor) -> list[Tensor]:
        """The result, then the intermediate predictions that training also supervises."""
        raise NotImplementedError
