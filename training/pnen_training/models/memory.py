"""A U for video, which also reads its own last result, moved onto this frame."""

import math
from dataclasses import dataclass, fields

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .exact import GatedExitConv, ZeroSumConv
from .flow import HALVINGS, Flow, Warp
from .layers import pad_to_multiple
from .network import CONTRAST
from .unet import UNet, UNetConfig

FIRST_TRUST, FIRST_WARINESS = 1.5, 64.0
"""An untrained gate keeps 82% of a memory that agrees with this frame, and half of one that is 6 grey levels off."""


@dataclass(frozen=True)
class MemoryUNetConfig(UNetConfig):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale != 1 or not self.exact:
            raise ValueError("a model with memory is a unet-pnb that does not enlarge, from checkpoint format 3 on")


class MemoryUNet(UNet):
    """Called on an image, it is a plain U. `advance` takes the frames of a clip in order.

    The state is N×(C+1)×H×W: the last result, and a plane of ones. A state of zeros means that there is no last frame.
    """

    def __init__(self, config: MemoryUNetConfig) -> None:
        super().__init__(config)
        fold = config.fold
        self.flow, self.warp = Flow(), Warp()
        self.change_entry = nn.Conv2d(config.channels, config.width, 3 * fold, fold, bias=False)
        self.memory_entry = ZeroSumConv(config.channels, config.width, fold)
        self.keep = GatedExitConv(config.width, 2 * fold**2, 2 * fold**2)
        self.outer += [self.change_entry, self.memory_entry, self.keep]
        for layer in self.change_entry, self.memory_entry, self.keep:
            nn.init.zeros_(layer.weight)

    @property
    def multiple(self) -> int:
        return math.lcm(self.input_pixels(self.feature_multiple), 1 << HALVINGS)

    def advance(self, frame: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The result for an N×C×H×W frame in [0, 1], and the state for the next. The first frame has none."""
        batch, channels, height, width = frame.shape
        if state is None:
            state = frame.new_zeros(batch, channels + 1, height, width)
        frame, state = pad_to_multiple(frame, self.multiple), pad_to_multiple(state, self.multiple)
        result = self.aligned_advance(frame, state, self.flow(frame, state[:, :channels]))[:, :, :height, :width]
        return result, state_after(result)

    def aligned_advance(self, frame: Tensor, state: Tensor, flow: Tensor) -> Tensor:
        """The result, for sizes that divide by `multiple`. `flow` is `self.flow` of the frame and the last result."""
        channels, fold = self.config.channels, self.config.fold
        memory, known = self.warp(state[:, :channels], flow), state[:, channels:]
        change = F.pad(known * (memory - frame) * CONTRAST, (fold,) * 4, mode="replicate")
        features = self.entry((frame - 0.5) * CONTRAST)
        features = features + self.change_entry(change) + self.memory_entry(known * (memory - 0.5) * CONTRAST)
        features = self.body(features, frame)
        fresh = self.restorer(frame)(self.exit(features))
        # The features never see `fresh`, so the gate is told how far the memory is from it.
        mismatch = self.blur((memory - fresh.detach()).abs().mean(1, keepdim=True))
        trust, wariness = torch.pixel_shuffle(self.keep(features), fold).to(frame.dtype).split(1, 1)
        keep = known * (trust + FIRST_TRUST - wariness.exp() * FIRST_WARINESS * mismatch).sigmoid()
        return fresh + keep * (memory - fresh)


def state_after(result: Tensor) -> Tensor:
    return F.pad(result.detach(), (0, 0, 0, 0, 0, 1), value=1.0)


def with_memory(plain: UNet) -> MemoryUNet:
    """A U with memory that starts from every weight of `plain` that it has a place for."""
    config = MemoryUNetConfig(**{field.name: getattr(plain.config, field.name) for field in fields(UNetConfig)})
    model = MemoryUNet(config)
    model.load_state_dict(plain.state_dict(), strict=False)
    return model
