"""The block against slow, literal readings of the paper's equations."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pnen_training import PyramidNonLocalBlock


def new_block(**options):
    torch.manual_seed(0)
    block = PyramidNonLocalBlock(5, key_width=6, value_width=4, **options).double()
    for weight in block.parameters():
        weight.data.normal_(0, 0.3)
    return block.requires_grad_(False)


def embed(features, layer, stride):
    """F_emb: a convolution written out, with zeros past the bottom and right as TensorFlow's "same" has."""
    layer = layer[-1] if isinstance(layer, torch.nn.Sequential) else layer
    weight, size = layer.weight.numpy(), layer.kernel_size[0]
    padded = np.pad(features, ((0, size), (0, size), (0, 0)))
    ys, xs = (range(0, length, stride) for length in features.shape[:2])
    sums = [[np.einsum("yxi,oiyx->o", padded[y : y + size, x : x + size], weight) for x in xs] for y in ys]
    return np.array(sums) + layer.bias.numpy()


def shares(length, window, stride):
    """Each window's keys, and its share in each position."""
    starts = [0]
    while starts[-1] + window < length:
        starts.append(starts[-1] + stride)
    position, overlap = np.arange(length) + 0.5, window - stride
    for start in starts:
        rise = (position - start) / overlap if start else 1
        fall = (start + window - position) / overlap if start != starts[-1] else 1
        first = max(0, min(start, length - window))
        yield (first, first + window), np.minimum(np.minimum(rise, fall), np.ones(length)).clip(0, 1)


def literal(block, features, window, stride):
    enhanced = []
    for level, scale in enumerate(block.config.scales):
        theta = embed(features, block.query[level % len(block.query)], 1)
        phi, g = embed(features, block.key[level], scale), embed(features, block.value[level], scale)  # (10), (11)
        total = 0
        for (ys, a), (xs, b) in itertools.product(*(shares(n, window, stride) for n in features.shape[:2])):
            inside = np.s_[ys[0] // scale : ys[1] // scale, xs[0] // scale : xs[1] // scale]
            similarity = np.exp(theta @ phi[inside].reshape(-1, 6).T)
            result = similarity @ g[inside].reshape(-1, 4) / similarity.sum(axis=2, keepdims=True)  # (12)
            total = total + np.outer(a, b)[..., None] * result
        enhanced.append(total)
    return embed(np.concatenate(enhanced, axis=2), block.project, 1) + features  # (13)


def run(block, features):
    return block(torch.from_numpy(features).permute(2, 0, 1)[None])[0].permute(1, 2, 0).numpy()


@pytest.mark.parametrize(
    "form", [{}, {"pyramid": "strided", "shared_query": False}, {"scales": (1,)}, {"scales": (4, 8)}]
)
def test_global_attention_is_the_equations(form):
    block, features = new_block(attention="global", **form), np.random.default_rng(0).normal(size=(16, 24, 5))
    assert_close(run(block, features), literal(block, features, 1000, 500))


@given(st.integers(1, 50), st.integers(1, 50), st.sampled_from([(16, 8), (24, 16), (32, 16)]))
def test_window_attention_is_the_equations_in_each_window_blended_linearly(height, width, geometry):
    block = new_block(window=geometry[0], window_stride=geometry[1])
    features = np.random.default_rng(0).normal(size=(height, width, 5))
    padded = np.pad(features, ((0, -height % 8), (0, -width % 8), (0, 0)), "edge")
    assert_close(run(block, features), literal(block, padded, *geometry)[:height, :width], rtol=1e-6, atol=1e-6)


def test_apnb_attends_to_110_pooled_keys():
    block, features = (
        new_block(scales=(1,), pools=(1, 3, 6, 8), attention="global"),
        np.random.default_rng(0).normal(size=(16, 8, 5)),
    )
    cells = [
        np.s_[y * 16 // n : -(-(y + 1) * 16 // n), x * 8 // n : -(-(x + 1) * 8 // n)]
        for n in (1, 3, 6, 8)
        for y, x in np.ndindex(n, n)
    ]
    theta, phi, g = (embed(features, layers[0], 1) for layers in (block.query, block.key, block.value))
    keys, values = (np.array([x[cell].mean(axis=(0, 1)) for cell in cells]) for x in (phi, g))
    similarity = np.exp(theta @ keys.T)
    assert_close(
        run(block, features), embed(similarity @ values / similarity.sum(2, keepdims=True), block.project, 1) + features
    )


def test_the_blocks_have_the_published_sizes():
    released = {"key_width": 32, "value_width": 64, "pyramid": "strided", "shared_query": False}
    counts = [sum(p.numel() for p in PyramidNonLocalBlock(64, **options).parameters()) for options in ({}, released)]
    assert counts == [526_752, 184_768]


@pytest.mark.parametrize(
    "options", [{"scales": (3,)}, {"window": 60}, {"window_stride": 16}, {"attention": "all"}, {"pyramid": "x"}]
)
def test_impossible_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        PyramidNonLocalBlock(8, **options)
