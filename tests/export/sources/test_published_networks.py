"""Published weights through the commands. `tests/c/test_published_architectures.py` has every architecture."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from published import by_spandrel, published, saved
from safetensors.torch import save_file
from tiny import noise

import pnen_export
import pnen_runtime
from pnen_export.cli.export import main as export
from pnen_export.cli.info import main as info
from pnen_runtime.cli.infer import main as infer
from pnen_runtime.images import read_image, write_image
from pnen_runtime.pixels.metrics import psnr
from pnen_training.cli.evaluate import main as evaluate


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_published_dncnn_scores_what_its_paper_says(data, capsys, few_samples):
    shutil.copy(data / "weights" / "dncnn_25.pth", "dncnn_25.pth")
    assert export(["--ckpt", "dncnn_25.pth", "--builder", "none"]) == 0
    capsys.readouterr()
    assert evaluate(["dncnn_25.json", "--task", "denoise", "--sigma", "25", "--data", str(data / "set12")]) == 0
    assert float(capsys.readouterr().out.split()[-2]) == pytest.approx(30.43, abs=0.05)


def test_infer_exports_a_file_of_weights_once_into_the_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path / "cache"))
    save_file(published("Compact").state_dict(), "2x.safetensors")
    write_image("photo.png", image := (noise(20, 30, 3) * 255).astype(np.uint8))
    assert infer(["--engine", "2x.safetensors", "photo.png"]) == 0
    assert "exporting 2x.safetensors" in capsys.readouterr().err
    assert psnr(read_image("photo_2x.png").pixels / 255, by_spandrel("2x.safetensors", image / np.float32(255))) > 45
    assert sorted(map(str, Path().iterdir())) == ["2x.safetensors", "cache", "photo.png", "photo_2x.png"]

    monkeypatch.setattr(subprocess, "Popen", None)
    assert infer(["--engine", "2x.safetensors", "photo.png", "-o", "again.png"]) == 0
    assert info(["2x.safetensors"]) == 0 and "Compact" in capsys.readouterr().out


def test_infer_passes_on_why_a_file_cannot_be_exported(capsys):
    Path("lost.pth").write_text("version https://git-lfs.github.com/spec/v1")
    write_image("photo.png", np.zeros((4, 4, 3), np.uint8))
    assert infer(["--engine", "lost.pth", "photo.png"]) == 1
    assert "error: " in (last := capsys.readouterr().err.splitlines()[-1]) and "lost.pth is a Git LFS pointer" in last


class Trap:
    def __reduce__(self):
        return Path("ran").touch, ()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: torch.save({"params": Trap()}, p), "Python objects, which are never loaded"),
        (lambda p: torch.save({"params": Trap()}, p, _use_new_zipfile_serialization=False), "never loaded"),
        (lambda p: torch.jit.script(torch.nn.ReLU()).save(p), "TorchScript"),
        (lambda p: torch.save(torch.nn.Linear(2, 2).state_dict(), p), r"\(weight, bias\).*spandrel knows"),
        (lambda p: torch.save([torch.zeros(2)], p), "holds a list"),
        (lambda p: p.write_text("<!DOCTYPE html>"), "a web page"),
        (lambda p: write_image("a.png", np.zeros((2, 2), np.uint8)) or Path("a.png").rename(p), "a picture"),
        (lambda p: Path(shutil.make_archive("a", "zip", Path(__file__).parent / "theirs")).rename(p), "zip archive"),
        (lambda p: save_file({"a": torch.zeros(99)}, p) or os.truncate(p, 200), "truncated or damaged safetensors"),
        (lambda p: p.write_bytes(saved("Compact", Path()).read_bytes()[:4000]), "truncated or damaged PyTorch"),
        (lambda p: torch.save(dict(list(published("Compact").state_dict().items())[:-3]), p), "Compact|does not load"),
    ],
)
def test_a_file_that_is_no_such_model_is_told_what_it_is(write, message):
    write(Path("model.pth"))
    with pytest.raises(pnen_runtime.PnenError, match=rf"model\.pth.*({message})"):
        pnen_export.export("model.pth", builder="none")
    assert not Path("ran").exists() and not Path("model.json").exists()


def test_without_spandrel_the_extra_is_named(tmp_path, monkeypatch):
    path = saved("Compact", tmp_path)
    monkeypatch.setitem(sys.modules, "spandrel", None)
    with pytest.raises(pnen_runtime.PnenError, match=r"extra \[import\]"):
        pnen_export.export(path)
