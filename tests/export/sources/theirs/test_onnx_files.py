"""Someone else's ONNX file as the source of an export."""

from pathlib import Path

import numpy as np
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from own_networks import Function, conv, in_pytorch, write_onnx
from published import published
from tiny import noise
from torch import nn

import pnen_export
import pnen_runtime
from pnen_export.cli.export import main as export
from pnen_export.cli.info import main as info
from pnen_export.sources.onnx_session import open_session
from pnen_export.sources.theirs.onnx_file import read_onnx
from pnen_export.sources.theirs.onnx_module import OnnxModule
from pnen_export.sources.tracing import trace
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr
from pnen_training.cli.evaluate import main as evaluate

pytestmark = pytest.mark.usefixtures("elsewhere")


@pytest.mark.parametrize(
    ("name", "opset"), [("Compact", 9), ("DnCNN", 20), ("norms", 17), ("RCAN", 11), ("NAFNet", 18), ("SPAN", 14)]
)
def test_the_layers_of_a_stock_graph_are_the_network(name, opset):
    norms = nn.Sequential(conv(3, 8), nn.GroupNorm(2, 8), nn.GELU(), nn.Upsample(scale_factor=2), conv(8, 3))
    module = norms if name == "norms" else published(name)
    image = torch.rand(1, 1 if name == "DnCNN" else 3, 23, 34)
    graph = trace(OnnxModule(read_onnx(write_onnx(module, shape=image.shape, opset=opset)).model))
    with torch.no_grad():
        assert graph.multiple == 1 and psnr(graph.run(image).numpy(), module(image).numpy()) >= 90


def one_node(kind, *constants, **attributes):
    tensors = [numpy_helper.from_array(np.asarray(x), f"c{i}") for i, x in enumerate(constants) if x is not None]
    inputs = ["x", *("" if x is None else f"c{i}" for i, x in enumerate(constants))]
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "xy")
    graph = helper.make_graph([helper.make_node(kind, inputs, ["y"], **attributes)], "g", [x], [y], tensors)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)


@pytest.mark.parametrize(
    "model",
    [
        one_node("Conv", noise(4, 8, 4, 3), auto_pad="SAME_LOWER", strides=[2, 2]),
        one_node("Conv", noise(4, 4, 2, 2), noise(4), auto_pad="SAME_UPPER", group=2),
        one_node("ConvTranspose", noise(8, 2, 3, 3), strides=[2, 2], pads=[1, 1, 1, 1], output_padding=[1, 1]),
        one_node("DepthToSpace", blocksize=2),
        one_node("SpaceToDepth", blocksize=2),
        one_node("Resize", None, np.float32([1, 1, 3, 3])),
        one_node("Resize", None, None, [1, 8, 12, 20], mode="cubic"),
        one_node(
            "Resize", None, np.float32([1, 1, 2, 2]), mode="linear", coordinate_transformation_mode="align_corners"
        ),
        one_node("Pad", [1, 2], None, [-1], mode="edge"),
        one_node("Pad", [0, 1, 0, 2, 0, 0, 3, 0], np.float32(0.5)),
        one_node("Slice", [-1, 1], [-100, 2**62], [1, 3], [-2, 3]),
        one_node("AveragePool", kernel_shape=[3, 3], pads=[1, 1, 1, 1], strides=[2, 2]),
        one_node("GroupNormalization", noise(8), noise(8, seed=1), num_groups=2),
        one_node("HardSigmoid", alpha=0.7),
        one_node("ReduceL2", [1]),
        one_node("Gather", [[2, 0]], axis=1),
    ],
    ids=lambda model: model.graph.node[0].op_type,
)
def test_an_operator_means_in_pytorch_what_it_means_to_onnxruntime(model):
    x = noise(1, 8, 6, 10)
    np.testing.assert_allclose(OnnxModule(model)(torch.from_numpy(x)), open_session(model, "")(x)[0], atol=2e-5)


def test_a_file_of_one_size_in_fp16_gets_the_kernels_and_any_size_and_is_not_overwritten(capsys):
    module = published("Compact")
    before = write_onnx(module.half(), axes=(), dtype=torch.float16).read_bytes()
    Path("theirs.fp16.onnx").write_bytes(before)
    for _ in range(2):
        assert export(["--ckpt", "theirs.onnx", "--fp16", "--builder", "none"]) == 0
    assert Path("theirs.onnx").read_bytes() == Path("theirs.fp16.onnx").read_bytes() == before
    manifest, image = read_manifest(Path("theirs.json")), noise(70, 9, 3)
    assert manifest.about["route"] == "layers" and any(variant.kernels for variant in manifest.variants)
    for file in ("theirs.json", manifest.portable.name):
        assert psnr(pnen_runtime.load(file, precision="fp32")(image), in_pytorch(module.float(), image)) >= 80
    assert info(["theirs.onnx"]) == 0 and "opset 17, float16" in capsys.readouterr().out
    assert export(["--ckpt", manifest.portable.name]) == 1 and "--from" in capsys.readouterr().err


def test_an_unknown_operator_takes_the_plain_route_even_with_channels_last_and_another_range(photos, capsys):
    inner = nn.Sequential(conv(3, 4), Function(torch.sin), conv(4, 3))
    theirs = Function(lambda x, f: x + f(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1), inner)
    write_onnx(theirs, shape=(1, 20, 24, 3), axes=(1, 2))
    path, image = pnen_export.export("theirs.onnx", value_range=(-1, 1), builder="none"), noise(9, 31, 3)
    assert read_manifest(path).about["route"].startswith("plain: it has Sin")
    expected = image + in_pytorch(inner, 2 * image - 1) / 2
    assert psnr(pnen_runtime.load(path, precision="fp32")(image), expected) >= 80
    assert evaluate(["theirs.onnx", "--task", "denoise", "--data", str(photos), "--limit", "1"]) == 0
    assert "runs as its export, theirs.json" in capsys.readouterr().err


def test_a_graph_that_only_works_at_its_declared_size_is_tiled():
    write_onnx(Function(lambda x: x.reshape(1, 3, 48 * 64).sin().reshape(1, 3, 48, 64)), shape=(1, 3, 48, 64), axes=())
    engine, image = (
        pnen_runtime.load(pnen_export.export("theirs.onnx", builder="none"), precision="fp32"),
        noise(99, 70, 3),
    )
    assert psnr(engine(image), np.sin(image)) >= 100


class TwoInputs(nn.Module):
    def forward(self, x, sigma):
        return x * sigma


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda p: torch.onnx.export(TwoInputs(), (torch.rand(1, 3, 8, 8), torch.ones(1)), p, dynamo=False),
            "2 inputs",
        ),
        (lambda p: write_onnx(nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten()), p), "gives a tensor of 2 axes"),
        (lambda p: write_onnx(conv(4, 4), p, (1, 4, 8, 8)), "takes 4 channels"),
        (lambda p: write_onnx(conv(3, 1), p), "must keep the channels"),
        (lambda p: write_onnx(Function(lambda x: x / 255), p, dtype=torch.int32), "takes int32"),
        (lambda p: p.write_bytes(write_onnx(conv(3, 3), p).read_bytes()[:200]), "truncated"),
        (lambda p: p.write_text("version https://git-lfs.github.com/spec/v1"), "Git LFS pointer"),
        (lambda p: p.touch(), "is empty"),
    ],
)
def test_a_file_that_is_no_such_model_is_told_what_it_is(make, message):
    make(Path("theirs.onnx"))
    with pytest.raises(pnen_runtime.PnenError, match=rf"theirs\.onnx.*{message}"):
        pnen_export.export("theirs.onnx", builder="none")
