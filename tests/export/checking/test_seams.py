"""A model is seamless only if its tiles were shown to match the whole image."""

import pytest
import torch
import torch.nn.functional as F
from own_networks import Function, conv, in_pytorch, write_onnx
from tiny import noise
from torch import nn

import pnen_export
import pnen_runtime
from pnen_export.exporter import _choose_route
from pnen_export.request import Request
from pnen_export.sources.source import from_file, from_module
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


def tiling(module, as_file=False):
    request = Request("mine", value_range=(0, 1))
    source = from_file(write_onnx(module), request) if as_file else from_module(module, request, {})
    return _choose_route(source, request)[0].describe(source.task, None).tiling


def through_a_coarse_level(mode, factor=2):
    return Function(lambda x, f: x + F.interpolate(f(F.avg_pool2d(x, factor)), x.shape[2:], mode=mode), conv(3, 3))


def pads_on_both_sides(x, f):
    rows, cols = (-length % 4 for length in x.shape[2:])
    y = F.pad(x, (cols // 2, cols - cols // 2, rows // 2, rows - rows // 2))
    y = F.interpolate(f(F.avg_pool2d(y, 4)), scale_factor=4)
    return x + y[:, :, rows // 2 : rows // 2 + x.size(2), cols // 2 : cols // 2 + x.size(3)]


UNLIKE_THE_WHOLE = {
    "align_corners": lambda: nn.Sequential(conv(3, 3), nn.UpsamplingBilinear2d(scale_factor=2)),
    "bilinear to an odd size": lambda: through_a_coarse_level("bilinear"),
    "nearest to an odd size": lambda: through_a_coarse_level("nearest", 4),
    "padding on both sides": lambda: Function(pads_on_both_sides, conv(3, 3)),
    "the maximum": lambda: Function(lambda x: x / (x.max() + 0.1)),
    "the minimum": lambda: Function(lambda x: x - x.min()),
    "the mean of a column": lambda: Function(lambda x: x - x.mean(2, keepdim=True)),
    "a ramp": lambda: Function(lambda x: x + (torch.ones_like(x).cumsum(3) / x.shape[3])),
}


@pytest.mark.parametrize("name", UNLIKE_THE_WHOLE)
def test_tiles_that_differ_from_the_whole_are_found_on_the_plain_route(name):
    assert tiling(nn.Sequential(UNLIKE_THE_WHOLE[name](), Function(torch.sin)), as_file=True) == "faded"


@pytest.mark.parametrize("name", list(UNLIKE_THE_WHOLE)[:4])
def test_tiles_that_differ_from_the_whole_are_found_in_our_layers(name):
    assert tiling(UNLIKE_THE_WHOLE[name]()) == "faded"


@pytest.mark.parametrize("last", [torch.relu, torch.sin])
def test_tiles_that_match_are_seamless(last):
    level = Function(lambda x, f: x + F.interpolate(f(F.avg_pool2d(x, 2)), scale_factor=2, mode="bilinear"), conv(3, 3))
    write_onnx(nn.Sequential(level, Function(last)), shape=(1, 3, 32, 32))
    assert read_manifest(pnen_export.export("theirs.onnx", builder="none")).model.tiling == "seamless"


def test_a_faded_model_still_gives_its_own_result_on_a_picture_that_fits():
    module, image = UNLIKE_THE_WHOLE["align_corners"](), noise(31, 200, 3)
    engine = pnen_runtime.load(pnen_export.export(module, "corners", builder="none"), precision="fp32")
    assert psnr(engine(image), in_pytorch(module, image)) >= 80
