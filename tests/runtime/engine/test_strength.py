import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tiny import noise

from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.spec import ModelSpec, Strength
from pnen_runtime.pixels.resize import bicubic
from pnen_runtime.tiles import check_strength, run_tiled

SPEC = ModelSpec("l0", 3, 1, "none", 1, 4, strength=Strength(0.25, 4, 0.5))


@given(st.floats(0.25, 4))
def test_the_image_is_stretched_about_mid_grey_and_shrunk_back(engine, exported, strength):
    image, gain = noise(9, 11, 3), strength ** -read_manifest(exported / "tiny.json").model.strength.exponent
    expected = (engine((image - 0.5) * gain + 0.5) - 0.5) / gain + 0.5
    assert_allclose(engine(image, strength=strength), expected, atol=1e-4)


def test_strength_changes_the_colours_and_leaves_alpha(engine):
    image = (noise(9, 11, 4) * 255).astype(np.uint8)
    strong = engine(image, strength=np.float32(4))
    assert np.abs(strong.astype(int) - engine(image)).mean() > 1
    assert_array_equal(strong[..., 3], image[..., 3])


def test_a_model_that_mixes_keeps_a_share_of_its_change_below_1_and_stretches_a_second_pass_above():
    spec, image = replace(SPEC, strength=Strength(0.25, 4, 1, mixes=True)), noise(4, 5, 3)

    def squared(strength):
        return run_tiled(np.square, spec, image, 99, strength=strength)

    assert_allclose(squared(0.25), 0.75 * image + 0.25 * image**2, atol=1e-6)
    highest = (image**2 / 4 + 0.375) ** 2 * 4 - 1.5
    assert_allclose(squared(4), highest, atol=1e-6)
    assert_allclose(squared(2), (image**2 + highest) / 2, atol=1e-6)
    assert_allclose(squared(1.0001), image**2, atol=1e-4)
    enlarged = run_tiled(lambda x: x.repeat(2, 2).repeat(2, 3) ** 2, replace(spec, scale=2), image, 99, strength=2)
    assert_allclose(enlarged[::2, ::2], (image / 2 + 0.25) ** 2 * 2 - 0.5, atol=1e-6)
    assert_array_equal(image, noise(4, 5, 3))


def test_strength_1_is_the_network_itself_on_any_model():
    check_strength(spec := replace(SPEC, strength=None), 1, "old")
    assert_array_equal(run_tiled(np.square, spec, image := noise(4, 5, 3), 99), image**2)


@given(st.floats(0, 1), st.integers(1, 4), st.sampled_from([None, Strength(0.25, 4, 1, mixes=True)]))
def test_below_1_any_model_gives_that_share_of_its_change_over_the_plain_enlargement(strength, scale, rule):
    spec, image = replace(SPEC, task="sr", scale=scale, strength=rule), noise(12, 14, 3)
    check_strength(spec, strength, "any")
    result = run_tiled(lambda x: np.zeros((1, 3, 12 * scale, 14 * scale), "f4"), spec, image, 999, strength=strength)
    inner = np.s_[2 * scale : -2 * scale, 2 * scale : -2 * scale]
    assert_allclose(result[inner], (1 - strength) * bicubic(image, 12 * scale, 14 * scale)[inner], atol=1e-5)


@pytest.mark.parametrize("strength", [0, -1, 0.249, 4.01, math.nan, math.inf, "2", None])
def test_a_strength_out_of_range_is_refused(engine, strength):
    with pytest.raises(ValueError, match=r"strength must be (from 0.25 to 4 for tiny|a number), got"):
        engine(noise(2, 2), strength=strength)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"strength": None}, "export it again"),
        ({"strength": None, "task": "sr"}, "from 0 to 1 for mine, got 5$"),
        ({"strength": Strength(0.25, 4, 1, mixes=True), "scale": 2}, "from 0 to 4"),
    ],
)
def test_a_model_without_the_strength_says_why(changes, words):
    with pytest.raises(ValueError, match=words):
        check_strength(replace(SPEC, **changes), 5, "mine")
