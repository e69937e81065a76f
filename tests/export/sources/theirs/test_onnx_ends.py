"""Graphs as converters leave them give the network's own picture."""

from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
import torch.nn.functional as F
from own_networks import Function, conv, in_pytorch, write_onnx
from tiny import noise

import pnen_export
import pnen_runtime
from pnen_runtime import PnenError
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


def exported(source, **options):
    return pnen_runtime.load(pnen_export.export(source, "mine", builder="none", **options), precision="fp32")


def enlarger():
    return Function(lambda x, f: F.pixel_shuffle(f(x), 2) / 10 + F.interpolate(x, scale_factor=2), conv(3, 12))


def declared(path, sides):
    model = onnx.load(path)
    for value in (*model.graph.input, *model.graph.output):
        for dim, side in zip(value.type.tensor_type.shape.dim, sides, strict=True):
            dim.dim_value = side
    onnx.save(model, path)
    return path


def baked(batch, height, width):
    """Takes only that shape."""
    return Function(lambda x, f: f(x.reshape(batch, 3, height * width).reshape(batch, 3, height, width)), enlarger())


def channels_last(x):
    return x.permute(0, 2, 3, 1)


FORMS = {
    "minus one": lambda net: declared(write_onnx(net), (-1, 3, -1, -1)),
    "a batch that may be one": lambda net: write_onnx(net, shape=(4, 3, 40, 56), axes=()),
    "channels last in": lambda net: write_onnx(
        Function(lambda x, f: f(x.permute(0, 3, 1, 2)), net), shape=(1, 32, 32, 3), axes=()
    ),
    "channels last out": lambda net: write_onnx(Function(lambda x, f: channels_last(f(x)), net)),
    "no batch": lambda net: write_onnx(Function(lambda x, f: f(x[None])[0], net), shape=(3, 20, 30), axes=(1, 2)),
    "doubles": lambda net: write_onnx(Function(lambda x, f: f(x.float()).double(), net), dtype=torch.float64),
    "bytes, truncated": lambda net: write_onnx(Function(lambda x, f: (f(x) * 255 + 0.5).clamp(0, 255).byte(), net)),
    "bytes at both ends, rounded": lambda net: write_onnx(
        Function(lambda x, f: channels_last((f(x.permute(0, 3, 1, 2) / 255).clamp(0, 1) * 255).round().byte()), net),
        shape=(1, 20, 30, 3),
        axes=(1, 2),
        dtype=torch.uint8,
    ),
    "a result from 0 to 255": lambda net: write_onnx(Function(lambda x, f: f(x) * 255, net)),
    "a result from -1 to 1": lambda net: write_onnx(Function(lambda x, f: f(x) * 2 - 1, net)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_graph_in_another_form_gets_our_layers_and_any_size(form):
    net, image = enlarger(), noise(23, 70, 3)
    result = exported(FORMS[form](net))(image)
    assert psnr(result.clip(0, 1), in_pytorch(net, image).clip(0, 1)) >= 80
    assert read_manifest(Path("mine.json")).about["route"] == "layers"


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((4, 3, 40, 40), ()), ((1, 3, 128, 128), (2, 3)), ((1, 3, 64, 64), (2, 3)), ((1, 3, 50, 50), (2, 3))],
)
def test_a_baked_batch_or_size_is_found_whatever_the_graph_declares(shape, axes):
    net, image = baked(shape[0], *shape[2:]), noise(*shape[2:], 3)
    engine = exported(write_onnx(net, shape=shape, axes=axes))
    assert psnr(engine(image), in_pytorch(net.parts[0], image)) >= 80 and engine(noise(3, 200, 3)).shape == (6, 400, 3)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(("lost", "border"), [(4, 2), (3, 2), (20, 10)])
def test_a_network_without_padding_gets_the_images_edge(as_file, lost, border):
    net, image = Function(lambda x, f: f(x)[:, :, lost:-lost, lost:-lost], enlarger()), noise(9, 31, 3)
    padded = np.pad(image, ((border, border), (border, border), (0, 0)), "edge")
    expected = in_pytorch(net.parts[0], padded)[2 * border : -2 * border, 2 * border : -2 * border]
    assert psnr(exported(write_onnx(net) if as_file else net)(image), expected) >= 80


@pytest.mark.parametrize("as_file", [False, True])
def test_several_outputs_need_a_choice(as_file):
    net, image = Function(lambda x, f: (f(x) / 10, x - f(x) / 10), conv(3, 3)), noise(9, 11, 3)
    source = write_onnx(net) if as_file else net
    for take in (None, "7th"):
        with pytest.raises(PnenError, match="--take"):
            exported(source, take=take)
    assert psnr(exported(source, take=1)(image), image - in_pytorch(net.parts[0], image) / 10) >= 80
