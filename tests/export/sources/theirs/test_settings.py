"""Networks that take more than a picture, and the author's own class."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from own_networks import Function, conv, in_pytorch, write_onnx
from tiny import noise, planes
from torch import nn

import pnen_export
import pnen_runtime
from pnen_export.cli.export import main
from pnen_runtime import PnenError
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.spec import Setting
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


class ByKeyword(nn.Module):
    def __init__(self, use, channels=3):
        super().__init__()
        self.use, self.body = use, nn.Sequential(conv(channels, 16), nn.ReLU(), conv(16, 3))

    def forward(self, x, sigma):
        return x + self.use(self.body, x, sigma) / 10


def with_a_map(body, x, sigma):
    return body(torch.cat([x, sigma.repeat(1, 1, *x.shape[2:])], 1))


def in_four_planes():
    net = Function(lambda x, f: x[:, :3] + f(x) / 10, conv(4, 3))
    return net, lambda image, value: in_pytorch(net, np.dstack([image, np.full_like(image[..., :1], value)]))


def by_keyword(use, channels=3, shape=(1, 1, 1, 1)):
    net = ByKeyword(use, channels)
    return net, lambda image, value: in_pytorch(net, image, torch.full(shape, value))


def as_file(made, **options):
    return write_onnx(made[0], **options), made[1]


def map_in_a_file():
    net = ByKeyword(lambda body, x, sigma: body(torch.cat([x, sigma], 1)), 4)
    path = write_onnx(net, more={"sigma": torch.rand(1, 1, 41, 53)})
    return path, lambda image, value: in_pytorch(net, image, torch.full((1, 1, *image.shape[:2]), value))


CASES = {
    "a plane": (in_four_planes, "layers"),
    "a plane of a file": (lambda: as_file(in_four_planes(), shape=(1, 4, 41, 53)), "layers"),
    "an argument that becomes a map": (lambda: by_keyword(with_a_map, 4), "layers"),
    "an argument of one axis": (
        lambda: by_keyword(lambda f, x, s: f(x) * s[:, None, None, None], shape=(1,)),
        "layers",
    ),
    "an argument on the plain route": (lambda: by_keyword(lambda f, x, s: (f(x) * s).sin()), "plain"),
    "a number of a file": (
        lambda: as_file(by_keyword(lambda f, x, s: s * f(x)), more={"sigma": torch.ones(1)}),
        "layers",
    ),
    "a scalar of a plain file": (
        lambda: as_file(by_keyword(lambda f, x, s: f(x).sin() * s), more={"sigma": torch.tensor(1.0)}),
        "plain",
    ),
    "a map of a file": (map_in_a_file, "layers"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_setting_has_its_value_and_stays_an_input_of_every_graph(case):
    (source, expected), route, image = CASES[case][0](), CASES[case][1], noise(13, 22, 3)
    with pytest.raises(PnenError, match="--set"):
        pnen_export.export(source, "mine", builder="none")
    manifest = read_manifest(
        path := pnen_export.export(source, "mine", builder="none", fp16=True, settings={"sigma": 0.25})
    )
    assert manifest.model.settings == (Setting("sigma", 0.25),) and manifest.about["route"].startswith(route)
    assert manifest.model.tiling == "seamless"
    assert psnr(pnen_runtime.load(path, precision="fp32")(image), expected(image, 0.25)) >= 80
    for graph, least in (("mine.onnx", 80), ("mine.fp16.onnx", 55)):
        (found,) = onnxruntime.InferenceSession(graph).run(None, {"input": planes(image), "set/sigma": np.float32([2])})
        assert psnr(found, planes(expected(image, 2.0))) >= least


def test_a_setting_that_the_network_lacks_is_refused():
    for source in (conv(3, 3), write_onnx(conv(3, 3))):
        with pytest.raises(PnenError, match=r"no (input|argument) sigma"):
            pnen_export.export(source, "mine", builder="none", settings={"sigma": 1})


NET = """
from torch import nn

class Net(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(3, width, 3, padding=1), nn.Conv2d(width, 3, 1))

    def forward(self, x, amount):
        return {"change": self.body(x), "result": x + amount * self.body(x)}
"""


def test_the_command_takes_the_authors_class_with_its_arguments(capsys):
    Path("net.py").write_text(NET)
    exec(NET, names := {})
    net, image = names["Net"](5), noise(9, 11, 3)
    torch.save({"state_dict": {f"module.{key}": value for key, value in net.state_dict().items()}}, "mine.pth")
    command = ["--ckpt", "mine.pth", "--builder", "none", "--set", "amount=0.1", "--take", "result"]
    assert main(command) == 1 and "--module" in capsys.readouterr().err
    assert main([*command, "--module", "net.py"]) == 1 and "FILE.py:NAME" in capsys.readouterr().err
    assert main([*command, "--module", "net.py:Net(width=5)"]) == 0
    expected = image + 0.1 * in_pytorch(net.body, image)
    assert psnr(pnen_runtime.load("mine.json", precision="fp32")(image), expected) >= 80
