"""The inputs of `dejpeg` and `enlarge`."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from tiny import noise

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training.cli.evaluate import main as evaluate
from pnen_training.data import shrinking
from pnen_training.data.batches import Patches
from pnen_training.data.pairs import Pair
from pnen_training.data.tasks import Task
from pnen_training.recipe import unet_recipe

TASKS = st.sampled_from([Task("dejpeg"), Task("jpeg"), *(Task("enlarge", {"scale": scale}) for scale in (2, 3, 4))])
CROP = to_float(read_image(PHOTO).pixels[150:246, 300:396])


@given(TASKS, st.integers(4, 40), st.integers(4, 40), st.sampled_from([1, 3]), st.integers(0, 1000))
def test_an_input_is_seeded_and_fits_any_image(task, height, width, channels, seed):
    source, target = task.pair(noise(height, width, channels))
    first, again = (task.spoil(source, target, np.random.default_rng(seed)) for _ in range(2))
    assert (first.shape, first.dtype) == (source.shape, np.float32) and np.array_equal(first, again)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_no_kernel_shifts_the_picture(scale):
    """A shift of half a large pixel would move the mean of this ramp by 0.007."""
    ramp = np.add.outer(*[np.linspace(0, 0.5, 72, dtype=np.float32)] * 2)[..., None]
    results = [
        shrinking._by_any_kernel(ramp, 72 // scale, 72 // scale, np.random.default_rng(seed)) for seed in range(40)
    ]
    assert len({x.tobytes() for x in results}) >= 5 and max(abs(x.mean() - 0.5) for x in results) < 1e-5


def test_dejpeg_meets_everything_from_clean_to_its_lowest_quality():
    scores = [psnr(Task("dejpeg").add_noise(CROP, np.random.default_rng(seed)), CROP) for seed in range(60)]
    lowest = psnr(Task("jpeg", {"quality": 10}).add_noise(CROP, None), CROP)
    assert min(scores) < lowest and max(scores) > 60 and lowest + 2 < np.median(scores) < 40


def test_some_patches_are_drawn():
    task, grey = Task("enlarge"), np.full((128, 128, 3), 0.5, np.float32)
    patches = Patches([Pair(Path(), *task.pair(grey))], task, unet_recipe("enlarge", 2, 32, None), seed=0)
    spreads = np.concatenate([patches.batch(step, 0)[1].std(dim=(2, 3)).amax(1) for step in range(8)])
    assert 0.04 < (spreads > 0.02).mean() < 0.2


def test_one_quality_is_scored_on_luma(photos, capsys):
    assert evaluate(["--task", "jpeg", "--quality", "10", "--data", str(photos), "--limit", "1", "--json"]) == 0
    (clean := Image.open(photos / "0.png")).save(file := io.BytesIO(), "JPEG", quality=10)
    error = (np.asarray(Image.open(file), float) - np.asarray(clean)) @ [65.481, 128.553, 24.966] / 255**2
    assert json.loads(capsys.readouterr().out)["scores"][0]["psnr"] == pytest.approx(-10 * np.log10(np.mean(error**2)))
