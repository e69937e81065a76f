"""A model with memory as a network of one input: the frame, and then its own last output."""

from torch import Tensor, nn

from pnen_runtime.exports.spec import state_planes
from pnen_training.models.memory import MemoryUNet

SETTLING_FRAMES = 8


class WithState(nn.Module):
    """N×(3C+1)×H×W to N×(2C+1)×H×W, for sides that divide by the model's `multiple`."""

    def __init__(self, model: MemoryUNet) -> None:
        super().__init__()
        self.model, self.planes = model, model.config.channels + state_planes(model.config.channels)

    def forward(self, planes: Tensor) -> Tensor:
        channels = self.model.config.channels
        frame, state = planes[:, :channels], planes[:, channels:]
        return self.model.next_state(frame, state, self.model.flow(frame, state[:, :channels]))
