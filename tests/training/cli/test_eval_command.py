import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from tiny import noise

from pnen_runtime import load
from pnen_runtime.exports.shipped import FOLDER
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr, ssim
from pnen_training.cli.evaluate import main
from pnen_training.data.teachers.l0 import l0_smooth
from pnen_training.evaluation.authors_method import by_patches


@pytest.fixture
def report(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def psnrs(report):
    return {row["method"]: row["psnr"] for row in report["scores"]}


@given(st.integers(11, 40), st.integers(11, 40), st.sampled_from([1, 3]), st.floats(0.01, 0.5))
def test_the_metrics_agree_with_scikit_image(height, width, channels, amount):
    a = noise(height, width, channels).astype(np.float64)
    b = a + amount * (noise(height, width, channels, seed=1) - 0.5)
    expected = structural_similarity(
        a, b, data_range=1, channel_axis=2, gaussian_weights=True, use_sample_covariance=False
    )
    assert (ssim(a, b), psnr(a, b)) == pytest.approx((expected, peak_signal_noise_ratio(a, b, data_range=1)))


def test_bicubic_on_set5_gives_the_published_score(data, report):
    assert psnrs(report("--task", "sr", "--scale", 3, "--data", data / "set5")) == {
        "bicubic": pytest.approx(30.39, abs=0.05)
    }


def test_noise_is_seeded_and_not_clipped(photos, report):
    scores = [
        psnrs(report("--task", "denoise", "--sigma", 50, "--data", photos, "--seed", seed))["input"]
        for seed in (0, 0, 1)
    ]
    assert scores[0] == scores[1] != scores[2]
    assert scores[0] == pytest.approx(20 * np.log10(255 / 50), abs=0.05)


def test_a_checkpoint_and_its_export_score_alike(exported, photos, report):
    ours = psnrs(report(exported / "tiny.pt", "--data", photos, "--attention", "window", "global", "patches"))
    assert list(ours) == ["input", "window", "global", "patches"] and ours["window"] != ours["global"]
    theirs = psnrs(report(exported / "tiny.json", "--data", photos, "--precision", "fp32"))
    assert theirs["window"] == pytest.approx(ours["window"], abs=0.001)


def test_an_export_cannot_change_its_scope(exported, photos, capsys):
    assert main([str(exported / "tiny.onnx"), "--data", str(photos), "--attention", "global"]) == 1
    assert "score its checkpoint" in capsys.readouterr().err


def test_the_authors_patches_cover_a_photo_five_times():
    image, shapes = noise(400, 500, 1), []
    assert np.allclose(by_patches(lambda patch: shapes.append(patch.shape) or patch, image, 1), image)
    assert shapes == [(96, 96, 1)] * 9 * 12


def test_pictures_show_four_panels_and_a_map_for_each_scale(exported, photos, tmp_path, report):
    report(exported / "tiny.pt", "--data", photos, "--limit", 1, "--pictures", tmp_path, "--correlation", "20,30")
    panels, maps = (read_image(tmp_path / photos.name / f"0_{kind}.png").pixels for kind in ("window", "correlation"))
    assert panels.shape == maps.shape == (64, 4 * 80 + 12, 3)
    assert np.array_equal(panels[:, :80], read_image(photos / "0.png").pixels)
    assert (
        len(np.unique(maps[:, 84:164].reshape(-1, 3), axis=0))
        > len(np.unique(maps[:, -80:].reshape(-1, 3), axis=0))
        > 2
    )


def test_cost_needs_no_checkpoint(report):
    cost = report("--cost", "--width", 8, "--block", "nlb", "--attention", "window", "global")["cost"]
    assert cost["global"]["attention_flops"] == 3 * 48**4 * 32 != cost["window"]["attention_flops"]


def test_a_strength_sets_both_the_model_and_its_filter(photos, report):
    few = ("--data", photos, "--limit", 3)
    checkpoint, export = (report(model, *few, "--strength", 4) for model in (FOLDER / "l0" / "l0.pt", "l0"))
    unstretched = report("l0", *few, "--lam", 0.08)
    assert checkpoint["task"] == export["task"] == unstretched["task"]
    assert psnrs(checkpoint) == pytest.approx(psnrs(export), abs=0.1)
    images = [read_image(path).pixels for path in sorted(photos.iterdir())[:3]]
    targets = [np.round(255 * l0_smooth(to_float(image), lam=0.08).clip(0, 1)) / 255 for image in images]
    with load("l0") as engine:
        for result, strength in ((export, 4), (unstretched, 1)):
            outputs = [to_float(engine(image, strength=strength)) for image in images]
            assert psnrs(result)["window"] == pytest.approx(np.mean(list(map(psnr, outputs, targets))), abs=0.02)
    assert psnrs(export)["window"] > psnrs(unstretched)["window"]


def test_a_strength_that_the_model_lacks_is_refused(photos, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["sr3", "--data", str(photos), "--strength", "2"])
    assert "from 0 to 1 for sr3" in capsys.readouterr().err


def test_colour_pairs_scored_in_grey_are_announced(photos, tmp_path, capsys):
    targets = shutil.copytree(photos, tmp_path / "targets")
    assert main(["denoise30", "--data", str(photos), "--targets", str(targets), "--limit", "2"]) == 0
    assert "scored 2 colour images in grey" in capsys.readouterr().err
