from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tiny import lively, noise

import pnen_runtime
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.conversion import LUMA, from_float, to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic
from pnen_runtime.tiles import run_tiled


@given(
    st.sampled_from(["u1", "u2", ">u2", "f2", "f4", "f8"]),
    st.sampled_from([(), (1,), (2,), (3,), (4,)]),
    st.integers(1, 20),
    st.integers(1, 20),
)
def test_the_same_type_and_shape_come_back(engine, dtype, channels, height, width):
    image = from_float(noise(height, width, *channels), np.dtype(dtype))
    result = engine(image)
    assert (result.shape, result.dtype) == (image.shape, image.dtype)
    expected = from_float(engine(to_float(image)), image.dtype)
    assert_array_equal(result, expected)
    if channels in ((2,), (4,)):
        assert_array_equal(result[..., -1], image[..., -1])


def test_any_strides_and_read_only_arrays_give_the_same_result(engine):
    image = np.asfortranarray(noise(40, 30, 4))[::-2, ::3, 2::-1]
    before = image.copy()
    image.flags.writeable = False
    assert_array_equal(engine(image), engine(before))
    assert_array_equal(image, before)


def test_floats_are_not_clipped(engine):
    pytest.importorskip("torch")
    from pnen_training.evaluation.predictors import run_model

    image = noise(16, 16, 3) * 2 - 0.5
    assert_allclose(result := engine(image), run_model(lively(), image), atol=1e-4)
    assert result.min() < 0 < 1 < result.max()


def test_grey_goes_through_a_colour_model_as_grey_colour(engine):
    grey = noise(12, 12)
    assert_allclose(engine(grey), engine(np.dstack([grey] * 3)) @ LUMA, atol=1e-6)


def test_colour_goes_through_a_grey_model_a_channel_at_a_time():
    image, seen = noise(5, 6, 3), []

    def double(batch):
        seen.append(batch.shape)
        return 1 - batch.repeat(2, 2).repeat(2, 3)

    result = run_tiled(double, ModelSpec("sr", 1, 2, "none", 1, 4), image, 10**6)
    assert seen == [(1, 1, 5, 6)] * 3
    assert_array_equal(result[::2, ::2, :3], 1 - image[..., :3])


@pytest.mark.parametrize("channels", [1, 3])
def test_alpha_is_enlarged_by_the_network_where_it_varies(channels):
    image, calls = noise(9, 12, 4), []

    def enlarged():
        def network(batch):
            calls.append(batch.shape)
            return batch.repeat(2, 2).repeat(2, 3) * 0.5 + 0.25

        calls.clear()
        return run_tiled(network, ModelSpec("sr", channels, 2, "none", 1, 4), image, 10**6)[..., 3]

    image[..., 3] = np.arange(12) >= 6
    assert_allclose(enlarged(), np.tile(np.repeat([0, 0.25, 0.75, 1], [10, 2, 2, 10]), (18, 1)), atol=1e-6)
    image[..., 3] = 0.125
    assert (enlarged() == 0.125).all() and len(calls) == 3 // channels


def test_an_enlarged_outline_is_sharper_than_bicubic():
    y, x = np.mgrid[-48:48, -48:48]
    ring = (np.abs(np.hypot(y, x) - 30) < 7).astype(np.float32)[..., None]
    small = bicubic(ring, 48, 48).clip(0, 1)
    alpha = pnen_runtime.load("sr2")(np.dstack([noise(48, 48, 3), small]))[..., 3:]
    assert psnr(alpha, ring) > psnr(bicubic(small, 96, 96).clip(0, 1), ring) + 2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.full((4, 4), np.nan), "finite"),
        (np.full((4, 4), -np.inf, np.float32), "finite"),
        (np.zeros((0, 4, 3), np.uint8), "at least 1×1"),
        (np.zeros((3, 8, 8), np.uint8), "channels last"),
        (np.zeros((1, 8, 8, 3), np.uint8), "H×W or H×W×C"),
        (np.zeros((4, 4), np.int64), "uint8, uint16 or float"),
        ("photo.png", "uint8, uint16 or float"),
    ],
)
def test_bad_arrays_are_told_what_was_expected(engine, image, message):
    with pytest.raises(ValueError, match=f"expected.*{message}"):
        engine(image)


def test_threads_can_share_an_engine(engine):
    images = [noise(10 + index, 40 - index, 3, seed=index) for index in range(24)]
    with ThreadPoolExecutor(4) as pool:
        for result, image in zip(list(pool.map(engine, images)), images, strict=True):
            assert_array_equal(result, engine(image))


def test_a_closed_engine_says_so(exported):
    with pnen_runtime.load(exported / "tiny.onnx") as engine:
        engine.close()
    with pytest.raises(pnen_runtime.PnenError, match="closed"):
        engine(noise(2, 2))
