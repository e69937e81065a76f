import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from stand_ins import engine_of
from tiny import noise

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.tiles import run_tiled


def wrapped(network, spec, image, max_pixels=10**6):
    with tempfile.TemporaryDirectory() as folder:
        return engine_of(network, spec, folder, (1 << 30) // max_pixels)(image, wrap=True)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 3), st.integers(1, 4), st.sampled_from([1, 10**6]))
def test_the_result_is_that_of_an_endless_repeat(height, width, scale, channels, max_pixels):
    def network(batch):
        blurred = (np.roll(batch, (5, -3), (2, 3)) + np.roll(batch, (-2, 7), (2, 3))) / 2
        return blurred.repeat(scale, 2).repeat(scale, 3)

    spec, image = ModelSpec("sr", 1, scale, "window", 8, 24), noise(height, width, channels)
    rows, cols = 8 // height + 1, 8 // width + 1
    repeats = run_tiled(network, spec, np.tile(image, (2 * rows + 1, 2 * cols + 1, 1)), 10**6)
    expected = repeats[rows * height * scale :, cols * width * scale :][: height * scale, : width * scale]
    assert_allclose(wrapped(network, spec, image, max_pixels), expected, atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_repeats_whose_results_differ_meet_without_a_step(axis):
    def drifting(batch):
        return batch + np.indices(batch.shape, np.float32)[2 + axis] / 100

    result = wrapped(drifting, ModelSpec("l0", 1, 1, "none", 1, 4), np.zeros((100, 100, 1), np.float32))
    assert np.abs(result - np.roll(result, 1, axis)).max() < 1 / 16


def test_an_engine_wraps(engine):
    image = noise(48, 96, 3)
    expected = engine(np.tile(image, (5, 3, 1)))[96:144, 96:192]
    assert np.abs(engine(image, wrap=True) - expected).max() < 0.01 < 0.1 < np.abs(engine(image) - expected).max()
