"""The paper's correlation maps: where one pixel's attention goes at each scale."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.conversion import with_channels

from ..models.attention import Attention
from ..models.base import Model
from .pictures import heat, side_by_side
from .predictors import run_model


def correlation_maps(model: Model, image: NDArray[np.float32], x: int, y: int) -> NDArray[np.uint8]:
    """The image with pixel (x, y) marked, then its attention over the image at each scale of the last block."""
    height, width = image.shape[:2]
    blocks = [module for module in model.modules() if isinstance(module, Attention) and not module.pools]
    if not blocks:
        raise PnenError("correlation maps need a model with a PNB or an NLB")
    if not (0 <= x < width and 0 <= y < height):
        raise PnenError(f"pixel {x},{y} lies outside the {width}×{height} input")
    seen: list[list[Tensor]] = []
    with blocks[-1].register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)):
        run_model(model, with_channels(image, model.config.channels))
    queries, keys, _ = seen

    # The block's map covers the image as the network pads it.
    padded = (math.ceil(length / model.multiple) * model.multiple for length in (height, width))
    ys, xs = (
        np.arange(n) * size // whole
        for n, size, whole in zip((height, width), queries[0].shape[2:], padded, strict=True)
    )
    panels = [with_channels(image, 3).copy()]
    for level, (scale, key) in enumerate(zip(blocks[-1].scales, keys, strict=True)):
        query = queries[level % len(queries)][0, :, ys[y], xs[x]]
        scores = torch.einsum("c,chw->hw", query, key[0]).cpu().numpy()
        weights = np.exp(scores - scores.max())  # the softmax of equation 12, scaled so that its peak is white
        panels.append(heat(np.sqrt(weights[np.ix_(ys // scale, xs // scale)])))
    for panel in panels:
        panel[max(0, y - 2) : y + 3, max(0, x - 2) : x + 3] = (0, 0.8, 1)
    return side_by_side(panels)
