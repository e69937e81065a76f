"""Files as each format version wrote them. Never regenerate a released one: a new version gets a new folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import pnen_runtime
from pnen_runtime.exports import manifest
from pnen_runtime.pixels.metrics import psnr
from pnen_training import checkpoint, load_checkpoint
from pnen_training.cli.train import main as train
from pnen_training.evaluation.predictors import run_clip, run_model

HERE = Path(__file__).parent
SAMPLES = sorted(HERE.glob("v*"))
CHECKPOINTS = [path for folder in SAMPLES for path in sorted(folder.glob("*.pt"))]
GRAPHS = [path for folder in SAMPLES for path in sorted([*folder.glob("*.json"), *folder.glob("*.onnx")])]


def label(path):
    return str(path.relative_to(HERE))


def test_the_current_versions_have_samples():
    assert (
        max(torch.load(path, weights_only=True)["format_version"] for path in CHECKPOINTS) == checkpoint.FORMAT_VERSION
    )
    assert {path.stem for path in CHECKPOINTS} == {"pnen", "memnet", "rdn", "unet"}
    assert (HERE / f"v{manifest.FORMAT_VERSION}/pnen.json").exists()


@pytest.mark.parametrize("path", CHECKPOINTS, ids=label)
def test_a_checkpoint_gives_what_it_gave(path):
    expected = np.load(path.with_name("expected.npz"))
    assert psnr(run_model(load_checkpoint(path), expected["input"]), expected[path.stem]) >= 100


def test_a_run_resumes(photos, tmp_path):
    path = shutil.copy(HERE / "v1" / "pnen.pt", tmp_path)
    assert train(["--task", "denoise", "--data", str(photos), "--steps", "4", "--resume", "-o", path]) == 0
    assert checkpoint.read_checkpoint(path).resume["step"] == 4


def test_a_run_of_the_earlier_u_resumes_with_the_options_that_began_it(photos, tmp_path, capsys):
    start, path = HERE / "v2" / "unet.pt", tmp_path / "a.pt"
    flags = ["--task", "l0", "--data", str(photos), "-o", str(path)]
    assert train([*flags, "--init", str(start), "--steps", "2"]) == 0
    content = torch.load(path, weights_only=True)
    content |= {"format_version": 2, "model": torch.load(start, weights_only=True)["model"]}
    content["history"]["recipe"] |= {"corner_weight": 0.02, "polish_steps": 2500, "vivid": False}
    torch.save(content, path)
    options = ["--arch", "unet-pnb", "--widths", "8", "8", "--units", "1", "1"]
    assert train([*flags, *options, "--steps", "4", "--resume"]) == 0
    resumed = checkpoint.read_checkpoint(path)
    assert resumed.resume["step"] == 4 and resumed.model.config == load_checkpoint(start).config
    assert "polishing" in capsys.readouterr().err


@pytest.mark.parametrize("path", GRAPHS, ids=label)
def test_an_export_gives_what_its_checkpoint_gave(path):
    expected = np.load(path.with_name("expected.npz"))
    engine = pnen_runtime.load(path, backend="cpu", precision="fp32" if "kernels" in path.name else "auto", strict=True)
    least = {"fp32": 80, "fp16": 50, "bf16": 50, "int8": 40}[engine.precision]
    assert psnr(engine(expected["input"]), expected[path.name.partition(".")[0]]) >= least


@pytest.mark.parametrize("suffix", [".pt", ".json", ".onnx", ".kernels.onnx", ".frames.onnx"])
def test_a_model_with_memory_gives_the_clip_that_it_gave(suffix):
    path = HERE / "v4" / "memory" / f"video{suffix}"
    frames, expected = map(np.load(path.with_name("expected.npz")).get, ("input", "video"))
    if suffix == ".pt":
        assert psnr(np.stack(list(run_clip(load_checkpoint(path), list(frames / np.float32(255))))), expected) >= 100
        return
    engine = pnen_runtime.load(path, backend="cpu", precision="fp32", strict=True)
    assert np.abs(np.stack(list(map(engine.clip(), frames))) - 255 * expected.clip(0, 1)).max() < 0.55
    assert (".frames." in repr(engine)) == (".frames." in suffix)


def test_a_manifest_still_says_that_its_plan_is_tensorrt_rtxs():
    plan = manifest.read_manifest(HERE / "v2" / "rtx" / "l0.json").plan  # the files that it lists are too large to keep
    assert (plan.builder, plan.tensorrt, plan.max_side) == ("rtx", "1.7.1.116", 2048)
