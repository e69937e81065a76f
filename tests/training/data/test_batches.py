from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import noise

from pnen_runtime.images import read_image
from pnen_runtime.pixels.metrics import psnr
from pnen_training.data import noise as noises
from pnen_training.data import stronger
from pnen_training.data.batches import Patches
from pnen_training.data.drawings import halftone
from pnen_training.data.pairs import Pair
from pnen_training.data.tasks import Task
from pnen_training.data.teachers.l0 import l0_smooth
from pnen_training.loop.lessons import PatchLesson
from pnen_training.recipe import unet_recipe


def drawn(pair, task, patch):
    recipe = replace(
        unet_recipe(task.name, 2, 64, None), patch=patch, batch=12, early_share=0, flat_share=0, grey_share=0
    )
    return [batch.permute(0, 2, 3, 1).numpy() for batch in Patches([pair], task, recipe, seed=0).batch(0, 0)]


def test_the_u_sees_only_changes_under_which_l0_is_exact(photos):
    image = read_image(photos / "2.png").pixels[:48, :48] / np.float32(255)
    sources, targets = drawn(Pair(Path(), image, l0_smooth(image)), Task("l0"), 48)
    assert len({source.tobytes() for source in sources}) > 4
    assert min(psnr(l0_smooth(source), target) for source, target in zip(sources, targets, strict=True)) > 60


@pytest.mark.parametrize("strength", [0.25, 4])
def test_the_stretch_brings_any_strength_to_the_noise_of_the_task(strength):
    image, task = noise(32, 32, 3), Task("denoise")
    sources, targets = drawn(Pair(Path(), image, image, strength), task, 32)
    assert (sources - targets).std() * 255 == pytest.approx(30, rel=0.02)
    assert targets.std() == pytest.approx(image.std() * task.strength.gain(strength), rel=0.01)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3]), st.integers(0, 1000))
def test_unknown_noise_is_seeded_and_fits_any_image(height, width, channels, seed):
    image = noise(height, width, channels)
    first, again = (noises.unknown(image, 50, np.random.default_rng(seed)) for _ in range(2))
    assert (first.shape, first.dtype) == (image.shape, np.float32) and np.array_equal(first, again)


def test_grain_is_grey_and_coarse_and_specks_are_few():
    grey, rng = np.full((100, 100, 3), 0.5, np.float32), np.random.default_rng(0)
    grain = noises.grain(grey, 8, 1.5, rng) - grey
    assert grain.std() * 255 == pytest.approx(8) and np.ptp(grain, axis=2).max() == 0
    assert np.corrcoef(grain[1:].ravel(), grain[:-1].ravel())[0, 1] > 0.8
    changes = np.array([noises.specks(grey, 0.002, rng) - grey for _ in range(12)])
    assert changes.min() < -0.4 < 0.4 < changes.max() and 0.001 < (np.abs(changes).max(axis=3) > 0.1).mean() < 0.01


@pytest.mark.parametrize(
    ("task", "damage"),
    [
        ("denoise-blind", "noise.grain"),
        ("denoise-blind", "noise.specks"),
        ("dejpeg", "jpeg.as_webp"),
        ("enlarge", "shrinking.blur"),
        ("enlarge", "shrinking._resaved"),
    ],
)
def test_sixteen_validation_pictures_hold_the_rarer_damage(task, damage):
    """Else fine-tuning would keep the weights that have never met it."""
    pair = Pair(Path(), *Task(task).pair(noise(16, 16, 3)))
    lesson = PatchLesson(torch.nn.Linear(1, 1), Patches([pair], Task(task), None, 0), torch.float32)
    with mock.patch(name := f"pnen_training.data.{damage}", wraps=resolve_name(name)) as spy:
        lesson.samples([pair] * 16)
    assert 1 <= spy.call_count <= 6


def test_camera_noise_follows_brightness_and_is_smeared():
    image = np.full((64, 128, 3), 0.25, np.float32)
    image[:, 64:] = 0.85
    errors = np.array([noises.camera(image, 8, np.random.default_rng(seed)) - image for seed in range(20)])
    dark, bright = errors[:, :, :56], errors[:, :, 72:]
    ratios = dark.std(axis=(1, 2, 3)) / bright.std(axis=(1, 2, 3))  # each camera has its own curve
    assert np.median(np.abs(np.log(ratios))) > 0.1 and 4 < errors.std() * 255 < 12
    assert np.corrcoef(dark[:, 1:].ravel(), dark[:, :-1].ravel())[0, 1] > 0.3


@given(st.integers(2, 40), st.integers(2, 40), st.sampled_from([1, 3]), st.integers(0, 1000))
def test_a_stronger_pair_fits_any_patch(height, width, channels, seed):
    image = noise(height, width, channels)
    for result in stronger.denoising(image, np.random.default_rng(seed)):
        assert (result.shape, result.dtype) == (image.shape, np.float32) and np.isfinite(result).all()


def test_a_stronger_target_loses_faint_texture_and_keeps_its_edges():
    edge = np.full((48, 64, 3), 0.3, np.float32)
    edge[:, 32:] = 0.7
    textured = noises.gaussian(edge, 3, np.random.default_rng(0))
    pairs = [stronger.denoising(textured, np.random.default_rng(seed)) for seed in range(12)]
    assert max(np.abs(target - edge).mean() for _, target in pairs) < 0.3 * np.abs(textured - edge).mean()
    grain = [np.abs(source - textured).mean() * 255 for source, _ in pairs]
    assert min(grain) == 0 and max(grain) > 4


def test_a_blind_denoiser_meets_its_second_pass_as_the_runtime_stretches_it():
    image = np.zeros((32, 32, 3), np.float32)
    image[:, 16:] = 1
    pair, task = Pair(Path(), image, image), Task("denoise-blind")
    recipe = replace(unet_recipe(task.name, 2, 64, None), patch=32, batch=200, early_share=0, flat_share=0)
    targets = Patches([pair], task, replace(recipe, most_trimmed=0, halftone_share=0), seed=0).batch(0, 0)[1]
    strengths = 0.5 / (targets - 0.5).abs().mean(dim=(1, 2, 3)).numpy()
    assert 0.75 < (strengths < 1.01).mean() < 0.95 and set(strengths.round(1)) == {1, 4}


def test_a_denoising_u_meets_sizes_that_it_has_to_pad():
    image, task = noise(128, 128, 1), Task("denoise", {"sigma": 0.01})
    recipe = replace(unet_recipe(task.name, 2, 64, None), batch=1, early_share=0)
    patches, sides = Patches([Pair(Path(), image, image)], task, recipe, seed=0), []
    for step in range(200):
        source, target = (batch.numpy() for batch in patches.batch(step, 0))
        assert psnr(source, target) > 80
        sides += source.shape[2:]
    assert min(sides) > 64 and len(set(sides)) > 20 and sides.count(128) > 200


def test_an_enlarger_mostly_sees_the_detailed_parts_of_an_image():
    image, task = noise(64, 512, 1), Task("sr", {"scale": 2})
    image[:, 170:] = 0.5
    recipe = replace(unet_recipe(task.name, 2, 32, None), patch=16, batch=200, early_share=0, flat_share=0)

    def detailed_share(recipe):
        targets = Patches([Pair(Path(), *task.pair(image))], task, recipe, seed=0).batch(0, 0)[1]
        return (targets.std(dim=(1, 2, 3)) > 0.01).float().mean()

    assert detailed_share(replace(recipe, candidates=1)) < 0.45 and detailed_share(recipe) > 0.7


@given(st.integers(8, 40), st.sampled_from([1, 3]), st.integers(0, 1000))
def test_a_halftone_has_at_most_two_colours(side, channels, seed):
    image = halftone(side, channels, np.random.default_rng(seed))
    assert image.shape == (side, side, channels) and len(np.unique(image.reshape(-1, channels), axis=0)) <= 2
