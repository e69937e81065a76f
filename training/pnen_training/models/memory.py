"""A U for video, which also reads its own last result and a running mean of the frames, both moved onto this frame."""

import math
from dataclasses import dataclass, fields

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnen_runtime.exports.spec import state_planes

from .exact import GatedExitConv, ZeroSumConv
from .flow import HALVINGS, Flow, Warp
from .layers import pad_to_multiple
from .network import CONTRAST
from .unet import UNet, UNetConfig

FIRST_TRUST, FIRST_WARINESS = 1.5, 64.0
"""An untrained gate keeps 82% of a memory that agrees with this frame, and half of one that is 6 grey levels off."""
MEAN_TRUST, MEAN_WARINESS = 4.0, 200.0
"""The mean loses half its weight where the result moves 5 grey levels from the last. The kernels know both numbers."""
DETAIL_CONTRAST = 8.0


@dataclass(frozen=True)
class MemoryUNetConfig(UNetConfig):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale != 1 or not self.exact:
            raise ValueError("a model with memory is a unet-pnb that does not enlarge, from checkpoint format 3 on")


class MemoryUNet(UNet):
    """Called on an image, it is a plain U. `advance` takes the frames of a clip in order.

    The state is N×(2C+1)×H×W: the result, a mean of the noisy frames, and the weight that this mean deserves beside one
    more frame, from ½ up. The mean holds the detail that each frame alone loses in its noise. Zeros mean no last frame.
    """

    def __init__(self, config: MemoryUNetConfig) -> None:
        super().__init__(config)
        fold = config.fold
        self.flow, self.warp = Flow(), Warp()
        for level in range(1, len(self.down)):  # this pays for the flow, and costs less than any other unit would
            self.decode[level] = nn.Sequential()
        self.change_entry, self.detail_entry = (
            nn.Conv2d(config.channels, config.width, 3 * fold, fold, bias=False) for _ in range(2)
        )
        self.memory_entry = ZeroSumConv(config.channels, config.width, fold)
        self.keep = GatedExitConv(config.width, 2 * fold**2, 2 * fold**2)
        self.memory_layers: list[nn.Conv2d] = [self.change_entry, self.detail_entry, self.memory_entry, self.keep]
        self.outer += self.memory_layers
        for layer in self.memory_layers:
            nn.init.zeros_(layer.weight)

    @property
    def multiple(self) -> int:
        return math.lcm(self.input_pixels(self.feature_multiple), 1 << HALVINGS)

    def advance(self, frame: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The result for an N×C×H×W frame in [0, 1], and the state for the next. The first frame has none."""
        batch, channels, height, width = frame.shape
        if state is None:
            state = frame.new_zeros(batch, state_planes(channels), height, width)
        frame, state = pad_to_multiple(frame, self.multiple), pad_to_multiple(state, self.multiple)
        state = self.next_state(frame, state, self.flow(frame, state[:, :channels]))[:, :, :height, :width]
        return state[:, :channels].clone(), state.detach()  # the caller may change the result in place

    def next_state(self, frame: Tensor, state: Tensor, flow: Tensor) -> Tensor:
        """For sizes that divide by `multiple`. `flow` is `self.flow` of the frame and the last result."""
        channels, fold = self.config.channels, self.config.fold
        moved, weight = self.warp(state[:, : 2 * channels], flow), state[:, 2 * channels :]
        memory, mean, known = moved[:, :channels], moved[:, channels:], (weight * 2).clamp(0, 1)

        def bordered(x: Tensor) -> Tensor:
            return F.pad(x, (fold,) * 4, mode="replicate")

        features = self.entry((frame - 0.5) * CONTRAST)
        features = features + self.change_entry(bordered(known * (memory - frame) * CONTRAST))
        features = features + self.memory_entry(known * (memory - 0.5) * CONTRAST)
        features = features + self.detail_entry(bordered(weight * (mean - memory) * DETAIL_CONTRAST))
        features = self.body(features, frame)
        fresh = self.restorer(frame)(self.exit(features))
        # The features never see `fresh`, so the gate is told how far the memory is from it.
        mismatch = self.blur((memory - fresh.detach()).abs().mean(1, keepdim=True))
        trust, wariness = torch.pixel_shuffle(self.keep(features), fold).to(frame.dtype).split(1, 1)
        keep = known * (trust + FIRST_TRUST - wariness.exp() * FIRST_WARINESS * mismatch).sigmoid()
        share = weight * ((keep.detach() - 1) * mismatch * MEAN_WARINESS + MEAN_TRUST).sigmoid()
        # A mean of n frames has the weight n / (n + 1).
        return torch.cat([fresh + keep * (memory - fresh), frame + share * (mean - frame), (2 - share).reciprocal()], 1)


def with_memory(plain: UNet) -> MemoryUNet:
    """A U with memory that starts from every weight of `plain` that it has a place for."""
    config = MemoryUNetConfig(**{field.name: getattr(plain.config, field.name) for field in fields(UNetConfig)})
    model = MemoryUNet(config)
    model.load_state_dict(plain.state_dict(), strict=False)
    return model
