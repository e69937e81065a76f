"""Any order of axes, batches, tensors, blue first, and results that the caller has made room for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from stand_ins import engine_of
from tiny import noise

from pnen_runtime import load
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.conversion import LUMA, from_float
from pnen_runtime.pixels.resize import bicubic


@pytest.fixture(scope="module")
def doubler(tmp_path_factory):
    """Tells every channel, row and column from the others."""

    def network(batch):
        return (np.roll(batch, 1, 3) * np.float32([1, 0.5, 0.25])[:, None, None]).repeat(2, 2).repeat(2, 3)

    return engine_of(network, ModelSpec("sr", 3, 2, "none", 1, 4), tmp_path_factory.mktemp("doubler"))


@given(
    st.permutations("nhwc"),
    st.sampled_from(["", "n", "c", "nc"]),
    st.integers(1, 4),
    st.sampled_from(["u1", "u2", "f4", "f2"]),
)
def test_any_order_of_axes_gives_what_each_picture_would(doubler, order, dropped, channels, dtype):
    batch = from_float(noise(1 if "n" in dropped else 3, 5, 7, 1 if "c" in dropped else channels), np.dtype(dtype))
    axes = "".join(axis for axis in order if axis not in dropped)

    def arranged(nhwc):
        return np.einsum(f"nhwc->{axes}", nhwc).copy()

    result = doubler(arranged(batch), axes=axes)
    assert result.flags.c_contiguous and result.dtype == batch.dtype
    assert_array_equal(result, arranged(np.stack([doubler(image) for image in batch])))


@pytest.mark.parametrize("name", ["l0-tiny", "enlarge2"])
@pytest.mark.parametrize("options", [{}, {"strength": 0.5}, {"wrap": True}, {"luma": True}])
def test_a_batch_through_a_real_network_is_its_pictures_one_by_one(name, options):
    batch, engine = noise(4, 20, 24, 4), load(name, backend="cpu", precision="fp32", threads=2)
    batch[0, ..., 3], batch[1, 5:, :, 3], batch[2, ..., 3] = 1, 0, 0.5
    assert_allclose(engine(batch, axes="nhwc", **options), [engine(image, **options) for image in batch], atol=1e-5)
    assert engine.fallback is None


def test_a_large_batch_is_taken_in_shares_and_counted_once(doubler):
    batch, steps = noise(1100, 2, 3, 3), []
    assert_array_equal(doubler(batch, lambda *step: steps.append(step), axes="nhwc")[-1], doubler(batch[-1]))
    assert steps == sorted(steps) and steps[-1][0] == steps[-1][1] > 1
    assert doubler(batch[:0], axes="nhwc").shape == (0, 4, 6, 3)


@pytest.mark.parametrize("order", [[2, 1, 0], [2, 1, 0, 3]])
def test_blue_first_holds_the_same_picture(doubler, order):
    image = noise(5, 7, len(order))
    assert_array_equal(doubler(image[..., order], bgr=True), doubler(image)[..., order])


@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_the_result_goes_into_out_whatever_its_strides(doubler, dtype):
    image, room = from_float(noise(5, 7, 3), np.dtype(dtype)), np.zeros((20, 3, 30), dtype)
    out = room.transpose(0, 2, 1)[::-2, 1:15]
    assert doubler(image, out=out) is out and np.count_nonzero(room) == np.count_nonzero(out)
    assert_array_equal(out, doubler(image))


def test_out_may_be_the_input_or_overlap_it(engine):
    batch = noise(3, 9, 11, 3)
    expected = engine(batch, axes="nhwc")
    assert_array_equal(engine(own := batch[0].copy(), out=own), engine(batch[0]))
    assert_allclose(engine(batch[:2], axes="nhwc", out=batch[1:]), expected[:2], atol=1e-6)


def test_a_tensor_comes_back_as_a_tensor(doubler):
    torch = pytest.importorskip("torch")
    tensor = torch.from_numpy(noise(2, 3, 5, 7)).requires_grad_()
    result = doubler(tensor, axes="nchw")
    assert isinstance(result, torch.Tensor)
    assert_array_equal(result.numpy(), doubler(tensor.detach().numpy(), axes="nchw"))
    out = torch.zeros_like(result)
    assert doubler(tensor, axes="nchw", out=out) is out and torch.equal(out, result)
    assert torch.equal(doubler(tensor.bfloat16(), axes="nchw"), result.bfloat16())
    with pytest.raises(ValueError, match="broadcast"):
        doubler(tensor, axes="nchw", out=out[:, :1].expand_as(out))


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((2, 3, 8, 8), {}, "axes='nchw'"),
        ((3, 8, 8), {}, "axes such as 'chw'"),
        ((3, 8, 8), {"axes": "nchw"}, "shape N×C×H×W"),
        ((2, 8, 8, 3), {"axes": "nchw"}, "1 to 4 channels where"),
        ((8, 8, 3), {"axes": "hhc"}, "must have h and w"),
        ((8, 8, 3), {"out": np.zeros((8, 8, 3), "u1")}, r"shape \(16, 16, 3\)"),
        ((8, 8, 3), {"out": np.zeros((16, 16, 3), "f4")}, "must be uint8"),
        ((8, 8, 3), {"out": np.broadcast_to(np.uint8(0), (16, 16, 3))}, "read-only"),
        ((8, 8, 3), {"out": [0]}, "an array or a tensor"),
        ((8, 8, 3), {"bits": 10}, "cannot hold a depth of 10 bits"),
        ((8, 8, 3), {"settings": {"sigma": 1}}, "no setting 'sigma'; the model has none"),
    ],
)
def test_what_does_not_fit_is_named(doubler, shape, options, words):
    with pytest.raises(ValueError, match=words):
        doubler(np.zeros(shape, np.uint8), **options)


@pytest.mark.parametrize(("mode", "true"), [("P", "RGB"), ("PA", "RGBA"), ("1", "L"), ("YCbCr", "RGB"), ("HSV", "RGB")])
def test_a_pillow_image_is_filtered_in_its_true_colours(doubler, mode, true):
    image = Image.fromarray(from_float(noise(5, 7, 3), np.dtype("u1"))).convert(mode[:1] if mode == "PA" else mode)
    assert_array_equal(doubler(image := image.convert(mode)), doubler(np.asarray(image.convert(true))))


def test_a_pillow_image_in_inks_is_refused(doubler):
    with pytest.raises(ValueError, match="CMYK"):
        doubler(Image.new("CMYK", (4, 4)))


@pytest.mark.parametrize("scale", [1, 3])
def test_a_network_for_luma_runs_once_and_the_colour_is_resized(tmp_path, scale):
    seen, image = [], noise(12, 14, 3)

    def network(batch):
        return seen.append(batch[0, 0].copy()) or np.full((1, 1, 12 * scale, 14 * scale), 0.5)

    result = engine_of(network, ModelSpec("sr", 1, scale, "none", 1, 4), tmp_path)(image, luma=True)
    assert_allclose(seen, [image @ LUMA], atol=1e-6)
    tints, inner = image - (image @ LUMA)[..., None], np.s_[2 * scale : -2 * scale, 2 * scale : -2 * scale]
    assert_allclose(result[inner], 0.5 + bicubic(tints, 12 * scale, 14 * scale)[inner], atol=1e-5)
