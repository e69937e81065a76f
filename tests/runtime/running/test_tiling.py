import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tiny import noise

from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.running.arrays import run_tiled
from pnen_runtime.running.tiling import evened, padded, plan_tiles, smallest_side

specs = st.builds(
    lambda align, n, scale: ModelSpec("l0", 1, scale, "window", align, align * n),
    st.sampled_from([1, 2, 24, 48]),
    st.integers(1, 4),
    st.integers(1, 3),
)


@settings(max_examples=100)
@given(
    specs.filter(lambda spec: spec.context > 4),
    st.integers(1, 3000),
    st.integers(1, 3000),
    st.integers(1, 10**6),
    st.none() | st.integers(1, 2000),
)
def test_tiles_are_aligned_have_their_context_and_keep_to_the_limits(spec, height, width, max_pixels, max_side):
    rows, cols = plan_tiles(height, width, spec, max_pixels, max_side)
    longest = [max(span.read.stop - span.read.start for span in spans) for spans in (rows, cols)]
    assert padded(longest[0], spec) * padded(longest[1], spec) <= max(max_pixels, smallest_side(spec) ** 2)
    assert max(longest) <= max(max_side or 3000, smallest_side(spec))
    for spans, length in ((rows, height), (cols, width)):
        assert (spans[0].write.start, spans[-1].write.stop) == (0, length)
        for before, span in itertools.pairwise(spans):
            border = span.write.start + span.fade // 2
            assert span.read.start % spec.align == 0 and before.write.stop == span.write.start + span.fade
            assert (span.read.start, before.read.stop) == (border - spec.context, min(length, border + spec.context))


@given(specs, st.integers(1, 200), st.integers(1, 200), st.sampled_from([np.uint8, np.float32]))
def test_tiles_join_exactly_where_the_network_needs_no_context(spec, height, width, dtype):
    height, width = (min(length, 20 * spec.context) for length in (height, width))
    image = (noise(height, width, 1) * 255).astype(dtype)
    result = run_tiled(lambda batch: batch.repeat(spec.scale, 2).repeat(spec.scale, 3), spec, image, 1)
    assert np.array_equal(result, image.repeat(spec.scale, 0).repeat(spec.scale, 1))


@given(specs.filter(lambda spec: spec.context > 4), st.integers(1, 300), st.integers(1, 700))
def test_evened_tiles_have_one_shape_and_lose_no_context(spec, height, width):
    for spans in plan_tiles(height, width, spec, 1):
        for span, even in zip(spans, evened(spans, spec.align), strict=True):
            assert even.read.start % spec.align == 0 and 0 <= even.read.start <= span.read.start
            assert span.read.stop <= even.read.stop <= spans[-1].read.stop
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
    rows, cols = plan_tiles(3000, 4000, ModelSpec("l0", 3, 1, "window", 48, 48), 1_000_000)
    computed = [sum(span.read.stop - span.read.start for span in spans) for spans in (rows, cols)]
    assert computed[0] * computed[1] < 1.2 * 12e6


def test_global_attention_is_never_cut():
    assert [len(spans) for spans in plan_tiles(900, 900, ModelSpec("l0", 3, 1, "global", 8, 8), 100)] == [1, 1]


@pytest.mark.parametrize("shape", [(1, 100_000), (100_000, 1), (65, 20_000)])
def test_a_thin_image_is_cut_by_its_padded_size(shape):
    spec = ModelSpec("l0", 3, 1, "window", 64, 128)
    tall, wide = (
        max(span.read.stop - span.read.start for span in spans) for spans in plan_tiles(*shape, spec, 280_000)
    )
    assert max(tall, wide) <= 280_000 // (64 if min(shape) == 1 else 128)


@pytest.mark.parametrize("one_shape", [False, True])
def test_no_tile_is_longer_than_the_graph_takes(one_shape):
    image, sides = noise(70, 333, 1), []
    spec = ModelSpec("l0", 1, 1, "none", 16, 16, max_side=64)
    result = run_tiled(lambda batch: sides.extend(batch.shape) or batch, spec, image, 10**9, 500, one_shape=one_shape)
    assert max(sides) == 64 and np.allclose(result, image)
