import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from skimage.color import rgb2lab

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float, with_channels
from pnen_runtime.pixels.metrics import psnr
from pnen_training.data.tasks import Task
from pnen_training.data.teachers.l0 import l0_smooth
from pnen_training.data.teachers.sd import sd_filter
from pnen_training.data.teachers.wmf import weighted_median


def crop(size, channels):
    return to_float(with_channels(read_image(PHOTO).pixels[215 : 215 + size, 330 : 333 + size], channels))


@pytest.mark.parametrize("index", [0, 1])
def test_l0_agrees_with_the_reference(data, index):
    source, expected = (
        to_float(read_image(data / f"l0-reference/{index}-{name}.png").pixels) for name in ("input", "l0")
    )
    assert psnr(l0_smooth(source), expected) >= 45


def test_l0_flattens_texture_and_keeps_an_edge():
    steps = np.repeat([[[0.2], [0.8]]], 16, axis=1).repeat(24, axis=0).astype(np.float32)
    assert psnr(l0_smooth(steps + np.random.default_rng(0).normal(0, 0.02, steps.shape).astype(np.float32)), steps) > 50


@pytest.mark.parametrize(("channels", "least"), [(1, 60), (3, 40)])  # a colour guide is clustered first
def test_the_weighted_median_agrees_with_brute_force(channels, least):
    image = crop(30, channels)
    expected = np.empty_like(image)
    for y, x, c in np.ndindex(image.shape):
        around = image[max(0, y - 10) : y + 11, max(0, x - 10) : x + 11].reshape(-1, channels)
        around = around[np.argsort(around[:, c])]
        weights = np.exp(-np.square(255 * (around - image[y, x])).sum(axis=1) / (2 * 50**2)).cumsum()
        expected[y, x, c] = around[np.searchsorted(weights, weights[-1] / 2), c]
    assert psnr(weighted_median(image), expected) >= least > psnr(image, expected)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_sd_filter_agrees_with_dense_solves(channels):
    image = crop(14, channels).astype(np.float64)
    pixels = list(np.ndindex(image.shape[:2]))
    edges = [
        (a, b)
        for a, b in itertools.combinations(range(len(pixels)), 2)
        if np.abs(np.subtract(pixels[a], pixels[b])).max() == 1
    ]

    def affinity(guide, bandwidth):
        colours = (rgb2lab(guide) if channels == 3 else guide).reshape(-1, channels)
        distances = np.array([np.square(colours[a] - colours[b]).sum() for a, b in edges])
        return np.exp(-bandwidth * (distances - distances.min()) / (np.ptp(distances) or 1)) + 1e-5

    expected = np.ones_like(image)
    for _ in range(10):
        weights = np.zeros((len(pixels), len(pixels)))
        weights[tuple(np.transpose(edges))] = affinity(image, 50) * affinity(expected, 400)
        weights += weights.T
        system = np.eye(len(pixels)) + 15 * (np.diag(weights.sum(axis=1)) - weights)
        expected = np.linalg.solve(system, image.reshape(-1, channels)).reshape(image.shape)
    assert psnr(sd_filter(image.astype(np.float32)), expected) >= 55 > psnr(image, expected)


@pytest.mark.parametrize("name", ["l0", "wmf", "sd"])
@pytest.mark.parametrize("shape", [(1, 1, 3), (2, 9, 1), (12, 12, 3)])
def test_a_flat_image_of_any_size_stays_flat(name, shape):
    image = np.full(shape, 102, np.uint8)
    assert np.abs(to_float(Task(name).pair(image)[1]) - 0.4).max() < 1e-4


def test_targets_are_cached_by_content_and_options(monkeypatch, tmp_path):
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path))
    calls = []
    monkeypatch.setattr(
        "pnen_training.data.teachers.l0.l0_smooth", lambda image, **options: calls.append(options["lam"]) or image
    )
    image = crop(8, 3)
    for task, source in (
        (Task("l0"), image),
        (Task("l0"), image.copy()),
        (Task("l0", {"lam": 0.01}), image),
        (Task("l0"), image / 2),
    ):
        task.pair(source)
    assert calls == [0.02, 0.01, 0.02]
    for path in tmp_path.rglob("*.npy"):
        path.write_bytes(path.read_bytes()[:200])
    assert np.abs(to_float(Task("l0").pair(image)[1]) - image).max() < 1e-4


def test_the_weighted_median_gives_the_same_result_from_many_threads():
    images = [to_float(read_image(PHOTO).pixels[40 * index :][:120, :200]) for index in range(6)]
    with ThreadPoolExecutor(3) as pool:
        for result, image in zip(list(pool.map(weighted_median, images)), images, strict=True):
            assert np.array_equal(result, weighted_median(image))


def test_an_unwritable_cache_only_costs_time(monkeypatch):
    monkeypatch.setenv("PNEN_CACHE", str(PHOTO))  # a file, so no folder can be made in it
    assert Task("l0").pair(crop(8, 3))[1].shape == (8, 11, 3)
