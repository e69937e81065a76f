"""Training what is not ours: published weights, and any module from Python."""

import os
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from published import saved
from tiny import lively, noise
from torch import nn

import pnen_export
import pnen_runtime
import pnen_training
from pnen_runtime import PnenError
from pnen_runtime.images import read_image, write_image
from pnen_runtime.pixels.metrics import psnr
from pnen_training.checkpoint import read_checkpoint
from pnen_training.cli.evaluate import main as evaluate
from pnen_training.cli.train import main
from pnen_training.data.batches import Patches
from pnen_training.evaluation.predictors import run_model
from pnen_training.loop import trainer
from pnen_training.models.added import added_blocks


@pytest.fixture
def train(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = ["--task", "denoise", "--data", photos, "--patch", 32, "--fp32", "--device", "cpu", "-o", "a.pt"]
    return lambda *more: main([str(word) for word in (*usual, *more)])


def latest(path):
    return read_checkpoint(path).resume["weights"]


def changed(before, after):
    return {name for name, value in before.items() if not torch.equal(value, after[name])}


@pytest.mark.parametrize("name", ["DnCNN", "DRUNet"])
def test_published_weights_are_fine_tuned_as_they_are(train, tmp_path, name):
    path = saved(name, tmp_path)
    assert train("--init", path, "--steps", 6) == 0
    before, checkpoint = read_checkpoint(path).model.state_dict(), read_checkpoint("a.pt")
    assert changed(before, latest("a.pt")) == before.keys() == latest("a.pt").keys()
    assert checkpoint.history["validation_psnr"] > checkpoint.history["initial_psnr"]


def test_a_block_in_a_frozen_published_network_resumes_evaluates_and_exports(train, photos, tmp_path, monkeypatch):
    block = ("--block", "pnb", "--after", "model.13")  # random layers would all but hide an earlier one
    flags = ("--init", path := saved("DnCNN", tmp_path), *block, "--freeze", "--steps", 8)
    assert train(*flags, "-o", "whole.pt") == 0
    draw = Patches.batch

    def interrupted(self, step, rank):
        if step == 3:
            signal.raise_signal(signal.SIGINT)
        return draw(self, step, rank)

    monkeypatch.setattr(Patches, "batch", interrupted)
    assert train(*flags) == 130 and train(*flags, "--resume") == 0
    original = read_checkpoint(path).model
    assert not changed(latest("whole.pt"), latest("a.pt")) and not changed(original.state_dict(), latest("a.pt"))
    path.unlink()

    model, image = pnen_training.load_checkpoint("a.pt"), noise(37, 50, 1)
    assert psnr(run_model(model, image), run_model(original, image)) < 90
    assert evaluate(["a.pt", "--data", str(photos), "--limit", "1"]) == 0
    assert psnr(pnen_runtime.load(pnen_export.export("a.pt"), precision="fp32")(image), run_model(model, image)) > 110


@pytest.mark.parametrize("asking", [("--block", "pnb"), ("--arch", "memnet-pnb")])
def test_our_own_network_gets_the_block_and_keeps_its_frozen_statistics(train, asking):
    pnen_training.save_checkpoint(model := lively("memnet", "paper", channels=1, width=8), "memnet.pt", "denoise")
    assert train("--init", "memnet.pt", *asking, "--freeze", "--steps", 2, "--batch", 1) == 0
    assert list(added_blocks(read_checkpoint("a.pt").model)) == ["non_local.0"]
    assert (
        not changed(model.state_dict(), latest("a.pt"))
        and latest("a.pt")["non_local.0.added_block.project.weight"].any()
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--init", "denoise30", "--block", "pnb"], "has a non-local block already"),
        (["--init", "denoise30", "--block", "nlb"], "leave out --block"),
        (["--init", "denoise30", "--block", "pnb", "--after", "entri"], "no layer 'entri'; the nearest"),
        (["--init", "denoise30", "--units", 1, 2], "resize a unet-pnb"),
        (["--init", "denoise", "--units", 1, 2], "each level needs a width and a number of units"),
        (["--init", "denoise", "--units", 1, 2, 2, "--block", "pnb"], "no other model option"),
        (["--init", "denoise30", "--freeze"], "nothing to train"),
        (["--after", "entry"], "belongs to --init"),
    ],
)
def test_flags_that_cannot_change_the_model_are_named(train, capsys, more, message):
    with pytest.raises(SystemExit, match="2"):
        train(*more)
    assert message in capsys.readouterr().err


def test_an_enlarger_takes_pairs_of_another_scale(train, photos):
    for path in photos.iterdir():
        write_image(f"pairs/target/{path.name}", target := read_image(path).pixels)
        write_image(f"pairs/input/{path.name}", target[::8, ::8])
    assert (
        main(["--task", "pairs", "--data", "pairs", "--init", "sr4", "--steps", "2", "--patch", "32", "-o", "a.pt"])
        == 0
    )
    assert read_checkpoint("a.pt").model.config.scale == 8


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_and_rare_looks_at_the_loss_change_no_weight_even_across_a_signal(train, monkeypatch):
    flags = ("--width", 16, "--blocks", 1, "--steps", 9)
    assert train(*flags, "-o", "plain.pt") == 0
    monkeypatch.setitem(trainer.STEPS_A_LOOK, "cpu", 4)
    draw, parent = Patches.batch, os.getpid()

    def signalled(self, step, rank):
        assert os.getpid() != parent
        for process in (os.getpid(), parent) if step == 1 else ():  # as a scheduler signals the whole group
            os.kill(process, signal.SIGTERM)
        return draw(self, step, rank)

    monkeypatch.setattr(Patches, "batch", signalled)
    assert train(*flags, "--workers", 2) == 130 and read_checkpoint("a.pt").resume["step"] == 4
    assert train(*flags, "--workers", 1, "--resume") == 0
    assert not changed(latest("plain.pt"), latest("a.pt"))


class Mine(nn.Module):
    """With what our training kernels must leave alone: groups, another padding, and an unused layer."""

    def __init__(self):
        super().__init__()
        self.idle = nn.Conv2d(16, 16, 3)
        self.body = nn.Sequential(
            nn.Conv2d(1, 16, 4, 2, 1),
            nn.Conv2d(16, 16, 3, padding=1, groups=2),
            nn.ReLU(),
            nn.Conv2d(16, 4, 3, padding=1, padding_mode="reflect"),
            nn.PixelShuffle(2),
        )

    def forward(self, x):
        return x + self.body(x - 0.5)


def test_any_module_trains_from_python_and_resumes(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "fastest_dtype", lambda device: torch.float32)
    torch.manual_seed(0)
    model, path, clean = Mine(), tmp_path / "mine.pt", np.full((32, 32, 1), 0.5, np.float32)
    noisy = clean + np.random.default_rng(0).normal(0, 30 / 255, clean.shape).astype(np.float32)
    before = run_model(model, noisy)
    first = pnen_training.train(model, photos, "denoise", steps=40, lr=0.01, patch=31, output=path)
    second = pnen_training.train(model, photos, "denoise", steps=100, output=path, resume=True)
    assert type(second) is Mine and np.array_equal(run_model(model, noisy), before)
    assert psnr(run_model(second, noisy), clean) > psnr(run_model(first, noisy), clean) > psnr(noisy, clean) + 2
    with pytest.raises(PnenError, match="your own Mine, but not its code"):
        read_checkpoint(path)

    pnen_training.train(second, photos, "denoise", steps=1, output=tmp_path / "tuned.pt")
    pnen_training.train(model, photos, "denoise", steps=1, output=tmp_path / "new.pt")
    tuned, new = (read_checkpoint(tmp_path / f"{name}.pt", module=Mine()).history for name in ("tuned", "new"))
    assert tuned["recipe"]["lr"] < new["recipe"]["lr"] / 10


def test_a_block_that_training_never_reaches_is_named(train, tmp_path, capsys):
    flags = ["--task", "sr", "--init", saved("SPAN", tmp_path), "--block", "pnb", "--after", "conv_2.eval_conv"]
    assert train(*flags) == 1 and "conv_2.eval_conv cannot learn" in capsys.readouterr().err


def test_a_module_that_gives_no_picture_is_refused(photos):
    with pytest.raises(PnenError, match=r"Conv2d must take a grey or RGB.*into 1×8"):
        pnen_training.train(nn.Conv2d(3, 8, 1), photos, "denoise")


def test_the_example_network_learns(photos, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["own_network.py", str(photos)])
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_network.py"))
    assert np.std(example["result"] - example["image"]) < np.std(example["noisy"] - example["image"]) / 1.5
