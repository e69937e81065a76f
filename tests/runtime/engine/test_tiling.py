import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tiny import noise

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.tiles import run_tiled

specs = st.builds(
    lambda align, n, scale: ModelSpec("l0", 1, scale, "window", align, (align + 1) // 2 * n),
    st.sampled_from([1, 2, 24, 48]),
    st.integers(1, 8),
    st.integers(1, 3),
)


def tile_shapes(height, width, spec, max_pixels):
    shapes = []
    run_tiled(lambda x: shapes.append(x.shape[2:]) or x, spec, np.zeros((height, width, 1), np.uint8), max_pixels)
    return np.array(shapes)


@given(specs, st.integers(1, 200), st.integers(1, 200), st.sampled_from([np.uint8, np.float32]))
def test_tiles_join_exactly_where_the_network_needs_no_context(spec, height, width, dtype):
    height, width = (min(length, 20 * spec.context) for length in (height, width))
    image = (noise(height, width, 1) * 255).astype(dtype)
    result = run_tiled(lambda batch: batch.repeat(spec.scale, 2).repeat(spec.scale, 3), spec, image, 1)
    assert np.array_equal(result, image.repeat(spec.scale, 0).repeat(spec.scale, 1))


@given(specs.filter(lambda spec: spec.context > 4), st.integers(1, 300), st.integers(1, 700))
def test_evened_tiles_have_one_shape(spec, height, width):
    image, shapes = noise(height, width, 1), set()

    def network(batch):
        shapes.add(batch.shape)
        return batch.repeat(spec.scale, 2).repeat(spec.scale, 3)

    result = run_tiled(network, spec, image, 1, one_shape=True)
    assert len(shapes) == 1 and np.array_equal(result[:: spec.scale, :: spec.scale], image)


def test_tiles_that_disagree_fade_into_each_other():
    levels = itertools.cycle([100, 110, 104])
    result = run_tiled(
        lambda batch: np.full_like(batch, next(levels) / 255),
        ModelSpec("l0", 1, 1, "window", 48, 48),
        np.zeros((300, 300, 1), np.float32),
        1,
    )
    steps = np.abs(np.diff(result[..., 0], axis=1)) / np.ptp(result)
    assert max(steps[0].max(), np.abs(np.diff(result[:, 0, 0])).max() / np.ptp(result)) == pytest.approx(
        1 / 32, rel=0.01
    )
    assert steps.max() < 1 / 4 + 1 / 32  # where four tiles meet


def test_a_12_megapixel_photo_computes_little_twice():
    assert tile_shapes(3000, 4000, ModelSpec("l0", 1, 1, "window", 48, 48), 1_000_000).prod(1).sum() < 1.2 * 12e6


def test_half_of_align_as_context_halves_the_overlap():
    widths = [
        tile_shapes(1, 1024, ModelSpec("l0", 1, 1, "window", 128, c, max_side=512), 10**6)[:, 1] for c in (64, 128)
    ]
    assert [sum(each) for each in widths] == [1280, 1536]


def test_global_attention_is_never_cut():
    assert len(tile_shapes(900, 900, ModelSpec("l0", 1, 1, "global", 8, 8), 100)) == 1


@pytest.mark.parametrize("shape", [(1, 100_000), (100_000, 1), (65, 20_000)])
def test_a_thin_image_is_cut_by_its_padded_size(shape):
    longest = tile_shapes(*shape, ModelSpec("l0", 1, 1, "window", 64, 128), 280_000).max()
    assert longest <= 280_000 // (64 if min(shape) == 1 else 128)


@pytest.mark.parametrize("one_shape", [False, True])
def test_no_tile_is_longer_than_the_graph_takes(one_shape):
    image, sides = noise(70, 333, 1), []
    spec = ModelSpec("l0", 1, 1, "none", 16, 16, max_side=64)
    result = run_tiled(lambda batch: sides.extend(batch.shape) or batch, spec, image, 10**9, 500, one_shape=one_shape)
    assert max(sides) == 64 and np.allclose(result, image)
