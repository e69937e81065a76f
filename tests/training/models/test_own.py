import json
import sys
from pathlib import Path

import pytest
import torch

from pnen_runtime import PnenError
from pnen_training.checkpoint import read_checkpoint
from pnen_training.cli import evaluate, train
from pnen_training.models.own import load_module

NET = """
from torch import nn
from .parts import layer
from own_settings import CHANNELS
print("hello")

class Net(nn.Module):
    def __init__(self, width, kernel=3):
        super().__init__()
        self.body = nn.Sequential(layer(CHANNELS, width, kernel), nn.ReLU(), layer(width, CHANNELS, kernel))

    def forward(self, x):
        return x + self.body(x - 0.5)

built = Net(4)
number = lambda: 3
if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture(autouse=True)
def repository(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("archs").mkdir()
    Path("archs/__init__.py").write_text("import not_installed")
    Path("archs/net.py").write_text(NET)
    Path("archs/parts.py").write_text(
        "from torch import nn\nlayer = lambda a, b, k: nn.Conv2d(a, b, k, padding=k // 2)"
    )
    Path("own_settings.py").write_text("CHANNELS = 1")


@pytest.mark.parametrize(("name", "shape"), [("Net(8, kernel=5)", (8, 1, 5, 5)), ("built", (4, 1, 3, 3))])
def test_a_module_is_built_from_its_repository(name, shape):
    assert load_module(f"archs/net.py:{name}").body[0].weight.shape == shape


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("archs/net.py", ValueError, "FILE.py:NAME"),
        ("archs/net.py:Net(width=wide)", ValueError, "strings in quotes"),
        ("net.py:Net", PnenError, "there is no file net.py"),
        ("archs/net.py:Nett", PnenError, "its modules are: Net"),
        ("archs/net.py:Net", PnenError, "missing 1 required positional argument: 'width'"),
        ("archs/net.py:number", PnenError, "gives a int"),
        ("archs/__init__.py:Net", PnenError, "No module named 'not_installed'"),
    ],
)
def test_what_stands_in_the_way_is_named(spec, error, message):
    with pytest.raises(error, match=message):
        load_module(spec)


def test_weights_of_another_size_are_named():
    torch.save(load_module("archs/net.py:Net(8)").state_dict(), "a.pth")
    with pytest.raises(PnenError, match=r"body.0.weight is \[8, 1, 3, 3\] there and \[4, 1, 3, 3\] in Net"):
        read_checkpoint("a.pth", module=load_module("archs/net.py:built"))


def test_the_commands_train_fine_tune_resume_and_score_it(photos, capsys):
    module = ["--module", "archs/net.py:Net(8)", "--data", str(photos)]
    flags = [*module, "--task", "denoise", "--patch", "32", "--fp32"]
    assert train.main([*flags, "--steps", "30", "--lr", "0.02", "-o", "a.pt"]) == 0
    first = read_checkpoint("a.pt", module=load_module(module[1]))
    torch.save({"epoch": 3, "net": first.model.network.state_dict()}, "theirs.pth")
    tuning = [*flags, "--init", "theirs.pth", "--block", "pnb", "-o", "b.pt"]
    assert train.main([*tuning, "--steps", "1"]) == train.main([*tuning, "--steps", "2", "--resume"]) == 0
    tuned = read_checkpoint("b.pt", module=load_module(module[1]))
    assert tuned.history["initial_psnr"] == pytest.approx(first.history["validation_psnr"], abs=1e-3)
    assert tuned.resume["step"] == 2
    capsys.readouterr()
    assert evaluate.main(["theirs.pth", *module, "--task", "denoise", "--json", "--limit", "1"]) == 0
    noisy, denoised = json.loads(capsys.readouterr().out)["scores"]
    assert denoised["psnr"] > noisy["psnr"] + 2
