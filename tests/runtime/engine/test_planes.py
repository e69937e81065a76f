"""Between a picture's samples and the planes of floats that a network sees."""

from operator import itemgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from tiny import noise

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.tiles import run_tiled

GREY = ModelSpec("l0", 1, 1, "none", 1, 4)
VIEWS = [
    *map(itemgetter, [np.s_[:], np.s_[::-1, 1:], np.s_[:, ::2], np.s_[:, ::-1], np.s_[..., ::-1]]),
    lambda image: image.transpose(2, 0, 1).copy().transpose(1, 2, 0),
    lambda image: np.broadcast_to(image[:1, :1, :1], image.shape),
]


def exchanged(image, values):
    """What a network is shown of `image`, and the picture that it makes if it answers with these planes."""
    shown, answers = [], iter(values)
    result = run_tiled(lambda batch: shown.append(batch[0, 0]) or next(answers)[None, None], GREY, image, 10**7)
    return np.stack(shown), result


@settings(max_examples=100)
@given(st.integers(2, 150), st.integers(1, 4), st.sampled_from(["u1", "u2", "f4", ">u2", "f8"]), st.sampled_from(VIEWS))
def test_planes_hold_the_bits_of_the_plain_conversions(width, channels, dtype, view):
    image, colours = (
        view(from_float(0.1 + noise(5, width, channels) * 0.9, np.dtype(dtype))),
        channels - (1 - channels % 2),
    )
    values = noise(colours, *image.shape[:2]) * 1.2 - 0.1
    shown, result = exchanged(image, values)
    assert_array_equal(shown, to_float(image).transpose(2, 0, 1)[:colours])
    assert_array_equal(result[..., :colours], from_float(values, image.dtype).transpose(1, 2, 0))
    assert_array_equal(result[..., colours:], image[..., colours:])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_every_level_and_every_tie_between_two_rounds_alike(dtype):
    top = np.iinfo(dtype).max
    values = (np.arange(2 * top + 1) / (2 * top)).astype(np.float32)[None]
    _, image = exchanged(np.zeros((*values.shape, 1), dtype), [values])
    assert_array_equal(image[..., 0], from_float(values, image.dtype))
    assert_array_equal(exchanged(image, [values])[0][0], to_float(image[..., 0]))


@given(st.integers(0, 1799), st.sampled_from([np.nan, -np.nan, np.inf, -np.inf]), st.sampled_from(VIEWS[::5]))
def test_one_value_that_is_not_finite_is_found_anywhere(engine, position, value, view):
    values = noise(1800)
    values[position] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        engine(view(values.reshape(1, 600, 3)))


def opaque(width, channels, dtype):
    values = noise(3, width, channels, seed=width)
    values[..., -1] = 1
    return from_float(values, np.dtype(dtype))


@given(st.integers(1, 70), st.sampled_from([2, 4]), st.sampled_from(["u1", "u2", ">u2", "f4", "f2"]), st.integers(0))
def test_one_pixel_that_is_not_opaque_is_found_anywhere(width, channels, dtype, place):
    image = opaque(width, channels, dtype)
    image[place % 3, place % width, -1] -= 1
    assert_array_equal(run_tiled(np.copy, GREY, image, 10**6)[..., -1], image[..., -1])


@pytest.mark.parametrize(("channels", "dtype"), [(4, "u1"), (2, "u2"), (4, "f4")])
def test_opaque_alpha_stays_and_changes_no_colour_across_tiles(channels, dtype):
    image, spec = opaque(70, channels, dtype), ModelSpec("sr", 3, 2, "none", 1, 4)
    with_alpha, without = (
        run_tiled(lambda x: (1 - x).repeat(2, 2).repeat(2, 3), spec, picture, 1) for picture in (image, image[..., :-1])
    )
    assert np.array_equal(with_alpha[..., :-1], without) and (with_alpha[..., -1] == image[0, 0, -1]).all()
