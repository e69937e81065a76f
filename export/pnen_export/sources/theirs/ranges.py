"""Networks whose pixels do not run from 0 to 1: wrapping one, and noticing one."""

import copy
import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto
from torch import Tensor, nn

from pnen_calibration.context import Run
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic
from pnen_training.data.noise import gaussian
from pnen_training.models.foreign import Foreign

from .onnx_file import surround

log = logging.getLogger("pnen")

Range = tuple[float, float]

USUAL = ((0, 255), (-1, 1))
SIDE, SIGMA = 64, 15
"""Of the picture that a network is tried on, and of its noise if the network does not enlarge."""
FAR_DB = 6.0


def _in_range(call: Callable[[nn.Module, Tensor], Tensor], values: Range, network: nn.Module, image: Tensor) -> Tensor:
    low, high = values
    return (call(network, image * (high - low) + low) - low) / (high - low)


class _InRange(nn.Module):
    def __init__(self, network: nn.Module, values: Range) -> None:
        super().__init__()
        self.network, self.values = network, values

    def forward(self, image: Tensor) -> Tensor:
        return _in_range(nn.Module.__call__, self.values, self.network, image)


def module_in_range(module: nn.Module, values: Range) -> nn.Module:
    """A module for pixels from 0 to 1, around one for `values`."""
    if not isinstance(module, Foreign):
        return _InRange(module, values)
    wrapped = copy.copy(module)  # it keeps what is known of its sizes
    wrapped.call = partial(_in_range, module.call, values)
    return wrapped


def put_in_range(model: ModelProto, values: Range) -> None:
    """The same for a graph, in place."""
    low, high = values
    if low:
        surround(model, ("Add", [low], {}), ("Sub", [low], {}))
    surround(model, ("Mul", [high - low], {}), ("Div", [high - low], {}))


def notice_range(run: Run, photo: NDArray[np.float32], scale: int, name: str) -> None:
    """Warn if the network does worse than doing nothing, and would do well in another of the usual ranges."""
    right = np.pad(photo[130:, 300:], ((0, SIDE * scale), (0, SIDE * scale), (0, 0)), "symmetric")
    right = right[: SIDE * scale, : SIDE * scale]
    image = bicubic(right, SIDE, SIDE) if scale > 1 else gaussian(right, SIGMA, np.random.default_rng(0))

    def score(low: float, high: float) -> float:
        result = (run(image * np.float32(high - low) + np.float32(low)) - low) / (high - low)
        return psnr(np.nan_to_num(result).clip(0, 1), right)

    nothing, own = psnr(bicubic(image, *right.shape[:2]).clip(0, 1), right), score(0, 1)
    if own >= nothing:
        return
    best, (low, high) = max((score(*values), values) for values in USUAL)
    if best > max(nothing + 0.2, own + 1) or (own < nothing - FAR_DB and best > nothing - FAR_DB / 2):
        log.warning(
            "%s seems to take pixels from %d to %d: on a photo it scores %.1f dB so, and %.1f from 0 to 1. If it does, "
            "export it with --range %d %d, or in Python value_range=(%d, %d)",
            *(name, low, high, best, own, low, high, low, high),
        )
