import sys
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pnen_runtime.hardware import cpu_has
from pnen_training.loop.kernels import fast_kernels, library, winograd
from pnen_training.models.attention import Attention
from pnen_training.models.unet import ResidualUnit


def needs(feature):
    """Not the kernel itself, or an error in its source would only skip its tests."""
    return pytest.mark.skipif(not (cpu_has(feature) and sys.platform == "linux"), reason=f"needs {feature} and Linux")


@pytest.fixture(scope="module", autouse=True, params=["the widest", "avx2"])
def instruction_set(request):
    own = library.instruction_set
    narrow = request.param == "avx2"
    with patch.object(library, "instruction_set", lambda t: "avx2" if narrow and t == torch.float32 else own(t)):
        yield


@needs("avx2")
@given(
    st.sampled_from([16, 32, 48]),
    st.integers(1, 40),
    st.sampled_from([1, 2, 4]),
    st.integers(1, 40),
    st.integers(1, 40),
    st.booleans(),
)
def test_winograd_training_matches_pytorchs_convolution_and_gradients(inputs, outputs, dilation, height, width, learns):
    torch.manual_seed(0)
    layer = torch.nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation).requires_grad_(learns)
    x, upstream = torch.randn(2, inputs, height, width, requires_grad=True), torch.randn(2, outputs, height, width)

    def results():
        y = layer(x)
        return y, *torch.autograd.grad(y, [x, layer.weight, layer.bias] if learns else x, upstream)

    expected = results()
    with fast_kernels(layer, torch.float32):
        found = results()
    assert "Convolution" not in found[0].grad_fn.name()
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, rtol=0, atol=1e-4 * max(1, theirs.abs().max().item()))


@pytest.mark.parametrize(
    ("dtype", "error"),
    [
        pytest.param(torch.float32, 1e-5, marks=needs("avx2")),
        pytest.param(torch.bfloat16, 0.03, marks=needs("avx512_bf16")),
    ],
)
@given(
    st.sampled_from([16, 32, 48, 64, 80]), st.integers(1, 3), st.integers(1, 30), st.integers(1, 30), st.integers(1, 2)
)
def test_the_fused_unit_matches_pytorch_and_its_gradients(dtype, error, channels, batch, height, width, threads):
    torch.manual_seed(0)
    module = ResidualUnit(channels)
    with torch.no_grad():  # few terms, and odd sixteenths before the ReLU, so that rounding cannot change its decisions
        weight = module.first.weight
        weight.copy_(torch.randint_like(weight, -1, 2) * (torch.rand_like(weight) < 0.5 / channels) / 8)
        module.first.bias.fill_(1 / 16)
        module.second.weight.normal_()
        module.second.bias.normal_()
    x = torch.randint(-1, 2, (batch, channels, height, width)).float().requires_grad_()
    upstream = torch.randn_like(x).to(dtype)

    def results():
        y = module(x)
        return y, *torch.autograd.grad(y, [x, *module.parameters()], upstream.to(y.dtype))

    expected, before = results(), torch.get_num_threads()
    torch.set_num_threads(threads)
    with patch.object(winograd, "pays", return_value=True), fast_kernels(module, dtype):
        found = results()
        assert dtype == torch.float32 or torch.equal(module.eval()(x), expected[0])
    torch.set_num_threads(before)
    assert "WinogradUnit" in found[0].grad_fn.name() and found[0].dtype == dtype
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= error * theirs.norm()
        if dtype == torch.float32:
            assert_close(ours, theirs, rtol=0, atol=1e-4 * max(1, theirs.abs().max().item()))


@needs("avx2")
@given(
    st.integers(1, 35),
    st.integers(1, 35),
    st.integers(1, 14),
    st.integers(1, 14),
    st.floats(0.1, 30),
    st.integers(1, 2),
)
def test_attention_matches_pytorch_and_its_gradients(key_width, value_width, rows, columns, sharpness, threads):
    torch.manual_seed(0)
    module = Attention((1, 2), (), 16, 8, "window")
    maps = [(key_width, 2), (key_width, 2), (key_width, 1), (value_width, 2), (value_width, 1)]
    inputs = [torch.randn(2, width, zoom * rows, zoom * columns, requires_grad=True) for width, zoom in maps]
    upstream = torch.randn(2, 2 * value_width, 2 * rows, 2 * columns)

    def results(dtype):
        query, *others = (x.to(dtype) for x in inputs)
        y = module([query * sharpness], others[:2], others[2:])
        return y.float(), *torch.autograd.grad(y, inputs, upstream.to(dtype))

    expected, before = results(torch.float64), torch.get_num_threads()
    torch.set_num_threads(threads)
    with fast_kernels(module, torch.float32), patch("torch.nn.functional.scaled_dot_product_attention", None):
        found = results(torch.float32)
    torch.set_num_threads(before)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, rtol=0, atol=1e-4 * max(1, sharpness) * max(1, theirs.abs().max().item()))
