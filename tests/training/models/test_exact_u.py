"""What the U promises whatever its weights are."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import lively, noise
from torch.testing import assert_close

from pnen_training.evaluation.predictors import run_model
from pnen_training.models.colour_block import FIRST_SHARPNESS, ColourBlock
from pnen_training.models.network import CONTRAST

MODELS = st.builds(
    lambda **options: lively("unet-pnb", **options),
    seed=st.integers(0, 100),
    channels=st.sampled_from([1, 3]),
    scale=st.integers(1, 4),
    block=st.sampled_from(["pnb", "none", "nlb", "apnb"]),
)
SIDES = st.integers(1, 70)


@given(MODELS, SIDES, SIDES, st.lists(st.floats(0, 1, width=32, allow_subnormal=False), min_size=3, max_size=3))
def test_a_plain_image_comes_back_unchanged(model, height, width, colour):
    colour = np.float32(colour[: model.config.channels])
    assert np.abs(run_model(model, np.tile(colour, (height, width, 1))) - colour).max() * 255 < 0.05


@given(MODELS, SIDES, SIDES)
def test_a_constant_added_to_the_input_is_added_to_the_output(model, height, width):
    image, cast = noise(height, width, model.config.channels) / 2, noise(model.config.channels, seed=1) / 2
    assert_close(run_model(model, image + cast), run_model(model, image) + cast, atol=2e-4, rtol=0)


def test_the_result_does_not_simply_scale_with_the_input():
    """A strength is a stretch of the image, so that would leave it without effect."""
    model, image = lively("unet-pnb", scale=2, block="none"), noise(32, 32, 3) / 8
    assert np.abs(run_model(model, 4 * image) / 4 - run_model(model, image)).max() > 1e-4


@pytest.mark.parametrize("channels", [1, 3])
def test_without_features_the_block_is_a_bilateral_filter(channels):
    block = ColourBlock(channels, channels, scales=(2,), key_width=8, value_width=8, attention="global")
    with torch.no_grad():
        for layer in (block.query[0], block.project):
            layer.weight.zero_()
        block.project.weight[:, -channels:, 0, 0] = torch.eye(channels)
        colours = torch.from_numpy(noise(1, channels, 8, 8))
        result = block(torch.zeros_like(colours), colours / CONTRAST + 0.5)
    mine, theirs = (x[0].flatten(1).T for x in (colours, torch.nn.functional.avg_pool2d(colours, 2)))
    weights = (-FIRST_SHARPNESS * torch.cdist(mine, theirs) ** 2 / 2).softmax(1)
    assert_close(result[0].flatten(1).T, weights @ theirs - mine)
