"""A U of another size that starts from a trained one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import lively, noise
from torch.testing import assert_close

from pnen_training.checkpoint import load_checkpoint
from pnen_training.evaluation.predictors import run_model
from pnen_training.models.exact import bias_of
from pnen_training.models.resizing import resized
from pnen_training.models.unet import UNet

WIDTHS, UNITS = (8, 16), (1, 1)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2)), min_size=2, max_size=2),
    st.booleans(),
    st.integers(1, 3),
    st.sampled_from(["pnb", "none", "nlb"]),
)
def test_a_u_that_grows_gives_the_same_output(growth, with_a_third_level, scale, block):
    old = lively("unet-pnb", width=None, blocks=None, widths=WIDTHS, units=UNITS, scale=scale, block=block)
    widths = [width + more for width, (more, _) in zip(WIDTHS, growth, strict=True)] + [24] * with_a_third_level
    units = [count + more for count, (_, more) in zip(UNITS, growth, strict=True)] + [1] * with_a_third_level
    new, image = resized(old, widths, units).eval(), noise(32, 64, 3)  # no level pads this size
    assert (new.config.width, *new.config.widths, *new.config.units) == (*widths, *units)
    assert_close(run_model(new, image), run_model(old, image), atol=1e-4, rtol=0)


def test_what_a_u_gains_can_learn():
    new = resized(lively("unet-pnb", width=None, blocks=None, widths=WIDTHS, units=UNITS), (16, 24, 24), (2, 1, 1))
    optimizer, image = torch.optim.Adam(new.parameters(), 1e-3), torch.from_numpy(noise(1, 3, 64, 64))
    for _ in range(4):
        optimizer.zero_grad()
        new(image).square().mean().backward()
        optimizer.step()
    added = (new.entry.weight.grad[8:], new.encode[0][1].first.weight.grad, new.encode[2][0].first.weight.grad)
    assert all(gradient.abs().max() > 0 for gradient in added)


@pytest.mark.parametrize("idle", [0, 1])
def test_a_u_that_shrinks_loses_the_unit_that_does_least(idle):
    old = lively("unet-pnb", width=None, blocks=None, widths=WIDTHS, units=(1, 2))
    with torch.no_grad():
        for level in (old.encode[1], old.decode[1]):
            level[idle].second.weight.zero_()
    image = noise(20, 27, 3)
    assert_close(run_model(resized(old, units=UNITS).eval(), image), run_model(old, image), atol=1e-4, rtol=0)


def test_an_earlier_u_that_could_be_exact_keeps_its_output():
    exact = lively("unet-pnb", block="none")
    earlier = UNet(replace(exact.config, exact=False)).eval()
    with torch.no_grad():
        for layer, source in zip(earlier.modules(), exact.modules(), strict=True):
            if isinstance(layer, torch.nn.Conv2d):
                layer.weight.copy_(source.weight)
                layer.bias.copy_(bias_of(source))
        earlier.entry.weight -= earlier.entry.weight.mean(dim=(2, 3), keepdim=True)
    image = noise(20, 27, 3)
    assert_close(run_model(resized(earlier).eval(), image), run_model(exact, image), atol=2e-3, rtol=0)


def test_a_u_of_format_2_becomes_exact_and_carries_colour():
    new = resized(load_checkpoint(Path(__file__).parents[2] / "formats/v2/unet.pt"), units=(1, 2)).eval()
    plain = np.full((40, 50, 3), (1, 0, 0.8), np.float32)
    assert new.config.colour and np.abs(run_model(new, plain) - plain).max() * 255 < 0.05
