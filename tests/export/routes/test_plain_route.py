"""What our layers cannot hold keeps its own graph, and still gets the gate, tiles and FP16."""

import logging
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
import torch.nn.functional as F
from own_networks import Function, conv, in_pytorch
from tiny import noise
from torch import nn

import pnen_export
import pnen_runtime
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


def export(module, **options):
    return pnen_export.export(module, "mine", builder="none", **options)


def test_the_export_says_why_and_its_tiles_match_the_whole(caplog):
    module, tiles = nn.Sequential(conv(3, 8), Function(torch.sin), conv(8, 3, 5)), []
    with caplog.at_level(logging.INFO, "pnen"):
        manifest = read_manifest(path := export(module, fp16=True, int8=True))
    assert "plain route" in caplog.text and "leaving out INT8" in caplog.text
    assert manifest.about["route"].startswith("plain: sin in 1") and manifest.model.tiling == "seamless"
    assert {v.precision for v in manifest.variants if v.check.status == "passed"} >= {"fp32", "fp16"}
    image = noise(70, 700, 3)
    result = pnen_runtime.load(path, precision="fp32", memory=1)(image, lambda _, total: tiles.append(total))
    assert tiles[0] > 1 and psnr(result, in_pytorch(module, image)) >= 100


@pytest.mark.parametrize(
    ("function", "batch"), [(lambda x: x + 0.1 * x.flip(3), "batch"), (lambda x: x + x.max() / 99, 1)]
)
def test_a_network_is_found_to_reach_across_the_image_or_across_the_batch(function, batch):
    manifest, images = read_manifest(path := export(Function(function))), noise(2, 9, 11, 3) * [[[[1]]], [[[0.5]]]]
    assert (manifest.model.tiling, manifest.about["shapes"]["input"][0]) == ("faded", batch)
    found = pnen_runtime.load(path, precision="fp32")(images := images.astype(np.float32), axes="nhwc")
    assert psnr(found, np.stack([in_pytorch(Function(function), image) for image in images])) >= 100


def in_windows(x):
    n, c, h, w = x.shape
    tokens = x.view(n, c, h // 4, 4, w // 4, 4).permute(0, 2, 4, 3, 5, 1).reshape(-1, 16, c)
    mixed = (tokens @ tokens.transpose(1, 2)).softmax(-1) @ tokens
    x = mixed.view(n, h // 4, w // 4, 4, 4, c).permute(0, 5, 1, 3, 2, 4).reshape(n, c, h, w)
    return F.avg_pool2d(F.pad(x, [9] * 4, "reflect"), 19, 1)


def test_the_multiple_and_the_least_side_are_found():
    engine, image = pnen_runtime.load(export(Function(in_windows)), precision="fp32"), noise(3, 21, 3)
    expected = in_pytorch(Function(in_windows), np.pad(image, ((0, 9), (0, 3), (0, 0)), "edge"))
    assert psnr(engine(image), expected[:3, :21]) >= 100


def test_a_module_whose_graph_has_its_size_baked_in_is_refused():
    with pytest.raises(pnen_runtime.PnenError, match="only at some sizes"):
        export(Function(lambda x: x.sin() + len(str(x.shape[2] * x.shape[3])) / 10))


def test_a_module_of_one_size_runs_any_size_in_tiles(caplog):
    module = Function(lambda x: x.sin() + torch.zeros(96, 96))
    with caplog.at_level(logging.WARNING, "pnen"):
        engine = pnen_runtime.load(export(module), precision="fp32")
    assert "only 96×96" in caplog.text
    for image in (noise(5, 7, 3), noise(300, 600, 3)):
        assert psnr(engine(image), np.sin(image)) >= 100


def samples_dynamically(x, offsets):
    """As DySample enlarges: the size becomes a tensor, by which places are scaled for `grid_sample`."""
    height, width = x.shape[2:]
    places = torch.stack(torch.meshgrid(torch.arange(width) + 0.5, torch.arange(height) + 0.5, indexing="xy"))
    places = places.repeat_interleave(4, 0)[None] + offsets(x)
    grid = 2 * F.pixel_shuffle(places, 2) / torch.tensor([width, height], dtype=x.dtype).view(1, 2, 1, 1) - 1
    return F.grid_sample(x, grid.permute(0, 2, 3, 1), align_corners=False, padding_mode="border")


def test_dynamic_sampling_gives_the_networks_own_result_up_to_the_border():
    module = Function(samples_dynamically, conv(3, 8))
    engine = pnen_runtime.load(export(module), precision="fp32")
    for image in (noise(5, 7, 3), noise(270, 41, 3)):
        assert psnr(engine(image), in_pytorch(module, image)) >= 80
    assert b"test_plain_route" not in Path("mine.onnx").read_bytes()


def test_what_would_overflow_stays_in_fp32():
    large, small = conv(8, 8), conv(8, 8)
    with torch.no_grad():
        large.weight *= 3e5
        small.weight /= 3e5
    module = nn.Sequential(conv(3, 8), nn.ReLU(), conv(8, 8), large, small, conv(8, 8), conv(8, 3), Function(torch.sin))
    manifest = read_manifest(export(module, fp16=True))
    graph = onnx.load("mine.fp16.onnx").graph
    types = {tensor.name: tensor.data_type for tensor in graph.initializer}
    halves = [types[node.input[1]] == onnx.TensorProto.FLOAT16 for node in graph.node if node.op_type == "Conv"]
    assert halves == [True, True, False, False, True, True]
    assert all(50 < v.check.simulated_psnr < 100 for v in manifest.variants if v.precision == "fp16")


def test_the_simulation_finds_what_fp16_loses_between_two_nodes():
    """The CPU provider would compute both in FP32, and pass."""
    cancelling = Function(lambda x: (x + 4000) - 4000)
    module = nn.Sequential(conv(3, 8), conv(8, 8), cancelling, conv(8, 8), conv(8, 3), Function(torch.sin))
    export(module, fp16=True, min_psnr=55)
    halves = [node.op_type for node in onnx.load("mine.fp16.onnx").graph.node if "narrow" in node.output[0]]
    assert set(halves) == {"Cast", "Conv"}


def test_if_neither_route_serves_both_reasons_are_given():
    with pytest.raises(pnen_runtime.PnenError, match=r"in Function.*nor does a plain graph serve.*linalg_svd"):
        export(Function(lambda x: x * torch.linalg.svdvals(x)[..., -1:, None]))
