"""A range other than 0 to 1 is used where the evidence is clear, and refused where it is not."""

import logging

import pytest
import torch.nn.functional as F
from own_networks import Function, conv, in_pytorch
from tiny import noise
from torch import nn

import pnen_export
import pnen_runtime
from pnen_export.request import Request
from pnen_export.sources.source import from_module
from pnen_runtime import PnenError
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


def exported(source, **options):
    return pnen_runtime.load(pnen_export.export(source, "mine", builder="none", **options), precision="fp32")


class From0To255(nn.Module):
    """Enlarges, and zeroes what lies below one grey level."""

    def forward(self, x):
        return F.interpolate((x - 1).relu() + 1, scale_factor=2, mode="bicubic")


def denoises(x, threshold, flatten=0.0):
    """Removes the detail up to `threshold`."""
    detail = x - F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
    return x - detail.clamp(-threshold, threshold) + flatten


def guess(module, **options):
    return from_module(module, Request("mine", **options), {}).about.get("guess")


def test_a_network_for_another_range_is_run_in_it_and_that_is_said(caplog):
    image = noise(20, 30, 3)
    for told in ((0, 255), None):
        with caplog.at_level(logging.WARNING, "pnen"):
            engine = exported(From0To255(), value_range=told)
        assert ("--range 0 255" in caplog.text) == (not told)
        assert psnr(engine(image), in_pytorch(From0To255(), image * 255) / 255) >= 80


def test_a_denoiser_shows_its_range_by_restoring():
    assert guess(Function(lambda x: denoises(x, 0.1))) is None
    assert "--range 0 255" in guess(Function(lambda x: denoises(x, 25, 0.2)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Upsample(scale_factor=2),
        lambda: conv(3, 3),
        lambda: Function(lambda x: x + 0.3),
        lambda: Function(lambda x: x.clamp(min=1e-6) ** 0.4),
        lambda: Function(lambda x: 1 - x),
        lambda: Function(lambda x, f: x + f(x).sin() / 2, conv(3, 3)),
    ],
)
def test_a_filter_that_restores_nothing_keeps_its_range(make):
    assert guess(make()) is None


def test_what_is_no_picture_in_any_usual_range_is_refused_unless_the_range_is_told():
    module = Function(lambda x: x * 4095)
    with pytest.raises(PnenError, match=r"values around.*--output-range"):
        guess(module)
    image = noise(5, 6, 3)
    assert psnr(exported(module, output_range=(0, 4095))(image), image) >= 80
    assert guess(module, value_range=(0, 1)) is None


def test_a_range_in_doubt_is_refused():
    with pytest.raises(PnenError, match=r"in doubt.*--range -1 1, or with --range 0 1"):
        guess(Function(lambda x: denoises(x, 0.2) + 0.15 * (x.min() > -0.5)))
