"""Several models as one engine, and the frames of a clip through a model that remembers."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from stand_ins import engine_of
from tiny import noise

from pnen_runtime import Cancelled, PnenError, load
from pnen_runtime.exports.spec import ModelSpec, Strength
from pnen_runtime.pixels.conversion import from_float, to_float

REMEMBERING = ModelSpec("denoise", 3, 1, "none", 1, 4, strength=Strength(0.25, 4, 1, mixes=True), memory_frames=5)


@pytest.mark.parametrize("options", [{}, {"strength": 2}, {"wrap": True}])
def test_a_chain_passes_floats_and_gives_the_strength_to_the_models_that_have_one(options):
    image, steps = (noise(20, 24, 4) * 255).astype(np.uint8), []
    first, second, chain = load("denoise"), load("enlarge2"), load("denoise,enlarge2")
    expected = second(first(to_float(image), **options), wrap="wrap" in options)
    assert_array_equal(chain(image, lambda *step: steps.append(step), **options), from_float(expected, image.dtype))
    assert (chain.name, chain.scale, chain.strengths) == ("denoise,enlarge2", 2, (0, 4))
    assert chain.tasks == first.tasks + second.tasks and steps == sorted(steps) and steps[-1] == (2, 2)
    assert_array_equal(pickle.loads(pickle.dumps(chain))(image), chain(image))


def test_a_comma_in_a_path_is_no_chain(export_copy):
    Path().absolute().rename(folder := export_copy.with_name("a,b"))
    for source in (str(folder / "tiny.json"), str(folder / "tiny.plan"), folder / "tiny.onnx"):
        assert load(source).name == "tiny"
    with pytest.raises(ValueError, match="empty"):
        load("l0-tiny,")


def test_weights_are_exported_on_the_way(exported, tmp_path):
    pytest.importorskip("torch")
    (weights := tmp_path / "mine.pt").write_bytes((exported / "tiny.pt").read_bytes())
    image, options = noise(9, 11, 3), {"precision": "fp32"}
    assert_allclose(
        load(f"{weights},l0-tiny", **options)(image), load(f"{exported}/tiny.json,l0-tiny", **options)(image), atol=1e-4
    )


def running_mean(batch):
    """The other planes of its state are the result's negative, and ones."""
    frame, last, negative, remembers = np.split(batch, np.arange(1, 4) * (batch.shape[1] // 3), 1)
    assert set(np.unique(remembers.round(5))) in ({0}, {1}) and np.allclose(negative, -last)
    assert remembers.any() or not last.any()
    result = frame * 0.9 + remembers * (last - frame * 0.9) / 2
    return np.concatenate([result, -result, np.ones_like(remembers)], 1)


def means_of(frames):
    results = [frames[0] * 0.9]
    for frame in frames[1:]:
        results.append((results[-1] + frame * 0.9) / 2)
    return np.array(results)


@given(st.sampled_from([1, 3]), st.integers(1, 4), st.booleans(), st.booleans(), st.sampled_from([0.5, 1]))
def test_a_clip_feeds_back_the_last_result_before_any_strength(
    tmp_path_factory, model, channels, tiled, wrap, strength
):
    spec, frames = replace(REMEMBERING, channels=model), 0.1 + noise(3, 15, 31, channels) * 0.9
    engine = engine_of(running_mean, spec, tmp_path_factory.mktemp("m"), 1 << 30 if tiled and not wrap else 1)
    clip, colours = engine.clip(), np.s_[..., : channels - (1 - channels % 2)]
    results = np.array([clip(frame, strength=strength, wrap=wrap) for frame in frames])
    assert_allclose(results[colours], (frames + strength * (means_of(frames) - frames))[colours], atol=1e-5)
    assert engine.memory_frames == 5


def test_clips_share_an_engine_and_a_seek_a_new_size_or_a_failure_starts_afresh(tmp_path):
    engine, frames = engine_of(running_mean, REMEMBERING, tmp_path), noise(3, 8, 9, 3)
    one, other = engine.clip(), engine.clip()
    for index, expected in enumerate(means_of(frames)):
        assert_allclose(one(frames[index]), expected, atol=1e-6)
        assert_allclose(other(frames[index] / 2), expected / 2, atol=1e-6)
        assert_allclose(engine(frames[index]), frames[index] * 0.9, atol=1e-6)

    def cancelled():
        def progress(done, total):
            raise Cancelled

        with pytest.raises(Cancelled):
            one(frames[0], progress)

    for break_off in (one.restart, lambda: one(frames[0, 1:]), cancelled):
        break_off()
        assert_allclose(one(frames, axes="nhwc"), means_of(frames), atol=1e-6)
    engine.close()
    with pytest.raises(PnenError, match="closed"):
        one(frames[0])


def test_a_second_pass_has_no_memory_and_leaves_none(tmp_path):
    frames, clip = noise(2, 8, 9, 3), engine_of(running_mean, REMEMBERING, tmp_path).clip()
    expected = ((means_of(frames) / 4 + 0.375) * 0.9) * 4 - 1.5
    assert_allclose([clip(frame, strength=4) for frame in frames], expected, atol=1e-5)


def test_any_model_takes_a_clip(engine):
    assert_array_equal(engine.clip()(image := noise(8, 9, 3)), engine(image))
