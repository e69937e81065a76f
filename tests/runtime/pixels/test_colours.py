import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels import colours, planes
from pnen_runtime.pixels.conversion import from_float
from pnen_runtime.running.arrays import run_tiled


def opaque(width, channels, dtype):
    values = np.random.default_rng(width).random((3, width, channels), np.float32)
    values[..., -1] = 1
    return from_float(values, np.dtype(dtype))


@given(st.integers(1, 70), st.sampled_from([2, 4]), st.sampled_from(["u1", "u2", ">u2", "f4", "f2"]), st.integers(0))
def test_one_pixel_that_is_not_opaque_is_found_anywhere(width, channels, dtype, place):
    image = opaque(width, channels, dtype)
    assert colours.is_opaque(image)
    image[place % 3, place % width, -1] -= 1
    assert not colours.is_opaque(image)


@given(st.integers(1, 70), st.sampled_from([2, 4]), st.integers(0))
def test_colours_come_out_and_go_back(width, channels, place):
    image, taken = opaque(width, channels, "u1"), np.empty((3, width, channels - 1), np.uint8)
    assert colours.take_colours(image, taken) and np.array_equal(taken, image[..., :-1])
    assert np.array_equal(colours.with_opaque_alpha(taken), image)
    image[place % 3, place % width, -1] = 254
    assert not colours.take_colours(image, taken)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(("channels", "dtype"), [(4, "u1"), (2, "u2"), (4, "f4")])
def test_opaque_alpha_stays_and_changes_no_colour_across_tiles(monkeypatch, native, channels, dtype):
    if not native:
        for module in (colours, planes):
            monkeypatch.setattr(module, "native_loops", lambda: None)
    image, spec = opaque(70, channels, dtype), ModelSpec("sr", 3, 2, "none", 1, 4)
    with_alpha, without = (
        run_tiled(lambda x: (1 - x).repeat(2, 2).repeat(2, 3), spec, picture, 1) for picture in (image, image[..., :-1])
    )
    assert np.array_equal(with_alpha[..., :-1], without) and (with_alpha[..., -1] == image[0, 0, -1]).all()
