"""Training on CUDA. Each test skips what the machine lacks, by name; PNEN_REQUIRE_GPU makes no GPU a failure."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from torch import nn

import pnen_training
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image
from pnen_training.checkpoint import read_checkpoint
from pnen_training.cli.train import main
from pnen_training.devices import Team
from pnen_training.loop import trainer
from pnen_training.loop.graphs import Replayed
from pnen_training.loop.learner import Learner
from pnen_training.loop.request import Request
from pnen_training.loop.run import prepare

CUDA = torch.device("cuda", 0)


@pytest.fixture(autouse=True)
def gpu(tmp_path, monkeypatch):
    if not torch.cuda.is_available():
        (pytest.fail if os.environ.get("PNEN_REQUIRE_GPU") else pytest.skip)("needs PyTorch with a CUDA device")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pictures(tmp_path):
    photo = read_image(PHOTO).pixels
    for index in range(4):
        write_image(tmp_path / "pictures" / f"{index}.png", photo[20 * index :, 60 * index :][:256, :256])
    return tmp_path / "pictures"


def flags(pictures, *more):
    pytest.importorskip("scipy")
    return [str(word) for word in ("--task", "dejpeg", "--arch", "unet-pnb", "--data", pictures, "-o", "a.pt", *more)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("task", ["dejpeg", "l0", "denoise-video"])
def test_the_captured_step_equals_the_eager_one_and_waits_for_nothing(pictures, tmp_path, monkeypatch, task, dtype):
    for package in {"l0": ["scipy"], "denoise-video": ["scipy", "av", "cv2"]}.get(task, []):
        pytest.importorskip(package)
    if dtype == torch.bfloat16 and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("needs a GPU with BF16")
    monkeypatch.setattr(trainer, "fastest_dtype", lambda device: dtype)
    options = {"model_options": {"arch": "unet-pnb"}, "recipe_options": {"batch": 2, "steps": 100}}
    run = prepare(Request(task, (pictures,), tmp_path / "a.pt", **options), Team(CUDA))
    run = replace(run, recipe=replace(run.recipe, most_trimmed=0))
    eager, captured = (trainer.new_learner(run, Team(CUDA)) for _ in range(2))
    eager.run = eager.whole_step
    drawn = list(map(eager.lesson.drawing(run.recipe, 0, 0), range(12)))

    def losses(learner, steps):
        return [learner.take(step, step / 100, run.recipe, drawn[step]) for step in steps]

    expected, found = losses(eager, range(12)), losses(captured, range(8))
    torch.cuda.set_sync_debug_mode("error")
    try:
        found += losses(captured, range(8, 12))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert isinstance(captured.run, Replayed) and captured.run.graphs
    torch.testing.assert_close(torch.stack(found), torch.stack(expected), rtol=0.02, atol=0)  # atomics vary


def test_a_run_learns_stops_and_resumes_on_the_cpu(pictures, monkeypatch):
    take = Learner.take

    def interrupted(self, step, *more):
        if step == 190:
            signal.raise_signal(signal.SIGINT)
        return take(self, step, *more)

    monkeypatch.setattr(Learner, "take", interrupted)
    assert main(flags(pictures, "--steps", 202)) == 130
    history = read_checkpoint("a.pt").history
    assert history["validation_psnr"] > history["initial_psnr"] + 0.2
    assert main(flags(pictures, "--resume", "--device", "cpu", "--batch", 2)) == 0
    assert read_checkpoint("a.pt").resume["step"] == 202


def test_two_gpus_train_together(pictures):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
    ]
    command = [sys.executable, *torchrun, "-m", "pnen_training.cli.train", *flags(pictures, "--steps", 200)]
    subprocess.run(command, check=True, timeout=600)
    history = read_checkpoint("a.pt").history
    assert history["validation_psnr"] > history["initial_psnr"] + 0.2


def test_a_module_with_a_plain_tensor_trains(pictures):
    class Centred(nn.Conv2d):
        def forward(self, x):
            return x + super().forward(x - self.mean)

    module = Centred(1, 1, 3, padding=1)
    module.mean = torch.full((1, 1, 1, 1), 0.5)
    trained = pnen_training.train(module, pictures, "denoise", steps=30, lr=0.01)
    assert not torch.equal(trained.weight, module.weight)
