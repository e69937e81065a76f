"""A model with memory as a network of one input: the frame, the last result, and a plane that says if there is any."""

from torch import Tensor, nn

from pnen_training.models.memory import MemoryUNet

SETTLING_FRAMES = 8


class WithState(nn.Module):
    """N×(2C+1)×H×W to N×C×H×W, for sides that divide by the model's `multiple`."""

    def __init__(self, model: MemoryUNet) -> None:
        super().__init__()
        self.model = model

    def forward(self, planes: Tensor) -> Tensor:
        channels = self.model.config.channels
        frame, state = planes[:, :channels], planes[:, channels:]
        return self.model.aligned_advance(frame, state, self.model.flow(frame, state[:, :channels]))
