import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tiny import noise

from pnen_runtime import load
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.conversion import from_float
from pnen_runtime.tiles import run_tiled


def seen(image, max_pixels=10**6):
    """What a network is shown."""
    return run_tiled(np.copy, ModelSpec("l0", 1, 1, "none", 1, 9), image, max_pixels)


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([2, 4]),
    st.sampled_from(["u1", "u2", ">u2", "f2", "f4", "f8"]),
    st.sampled_from([0.01, 0.5, 0.99, 1]),
)
def test_the_fill_depends_on_neither_hidden_colours_nor_tiles(height, width, channels, dtype, share):
    one, other = (from_float(0.4 + noise(height, width, channels, seed=seed) / 5, np.dtype(dtype)) for seed in (0, 1))
    hidden = noise(height, width, seed=2) < share
    hidden[height // 3, width // 2] = False
    one[hidden], other[hidden, -1], other[~hidden] = 0, 0, one[~hidden]
    filled = seen(one)
    assert_array_equal(filled, seen(other))
    assert_allclose(filled, seen(other, max_pixels=1), rtol=1e-3)
    assert_array_equal(filled[~hidden], one[~hidden])
    assert not one[hidden].any() and not filled[hidden, -1].any()
    assert filled[..., :-1].min() >= 0.999 * one[~hidden].min() and filled.max() <= 1.001 * one.max()


@given(st.integers(16, 64))
def test_each_shape_is_continued_by_its_own_colour(edge):
    image = np.zeros((64, 128, 2), np.float32)
    image[20:40, :edge], image[20:40, edge + 16 :] = (0.2, 1), (0.9, 1)
    assert_allclose(seen(image)[30, [edge, edge + 15], 0], [0.2, 0.9], atol=0.02)


def test_a_fourth_channel_of_zeros_hides_nothing():
    image = noise(5, 5, 4) * [1, 1, 1, 0]
    assert_array_equal(seen(image), image)


def test_an_engine_gives_one_result_whatever_is_hidden(exported):
    black = np.pad((noise(20, 150, 4) * 255).astype(np.uint8), ((30, 30), (150, 150), (0, 0)))
    white = np.where(black[..., 3:], black, np.uint8([255, 255, 255, 0]))
    with load(exported / "tiny.json", memory=1) as engine:
        assert_array_equal(engine(black), engine(white))
