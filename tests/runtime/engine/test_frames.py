"""Which pictures take the graph for frames, and what becomes of the rest."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from tiny import noise, with_opaque_alpha

from pnen_runtime import PnenError, load

FRAME = (noise(30, 45, 3) * 255).astype(np.uint8)


@pytest.fixture(scope="module")
def named(framed):
    with load(framed.with_suffix(".frames.onnx"), backend="cpu", threads=1, strict=True) as opened:
        yield opened


@pytest.fixture
def copy(framed, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(framed.parent, tmp_path / "copy"))


def took_frames(engine):
    return ".frames." in repr(engine)


@pytest.mark.parametrize("strength", [0.25, 1, 4])
def test_a_frame_gets_the_pixels_of_the_graph_that_was_wrapped(framed, named, strength):
    expected, calls = load(framed.with_suffix(".fp16.onnx"), backend="cpu")(FRAME, strength=strength), []
    result = named(FRAME, lambda *counts: calls.append(counts), strength=strength)
    assert took_frames(named) and named.precision == "fp16" and calls == [(0, 1), (1, 1)]
    assert np.abs(result.astype(int) - expected).max() <= 1


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("layout", ["packed", "planes", "padded", "mirrored"])
def test_any_strides_and_an_opaque_alpha_fit(named, alpha, layout):
    image = with_opaque_alpha(FRAME) if alpha else FRAME
    image = {
        "packed": image,
        "planes": np.ascontiguousarray(image.transpose(2, 0, 1)).transpose(1, 2, 0),
        "padded": np.pad(image, ((0, 0), (0, 3), (0, 0)))[:, :45],
        "mirrored": image[:, ::-1].copy()[:, ::-1],
    }[layout]
    result = named(image)
    assert took_frames(named) and result.shape == image.shape and (result[..., 3:] == 255).all()
    assert np.array_equal(result[..., :3], named(FRAME))


def test_other_pictures_take_another_variant_and_that_is_no_fallback(framed, named):
    usual, veiled = load(framed, backend="cpu", threads=1), with_opaque_alpha(FRAME)
    veiled[-1, -1, 3] = 254
    for image in (FRAME[:-1], FRAME.transpose(1, 0, 2), FRAME[..., 0], FRAME.astype(np.uint16) * 257, veiled):
        assert np.array_equal(named(image), usual(image)) and not took_frames(named)
    assert named.fallback is None


@pytest.mark.parametrize(
    ("suffix", "precision"), [(".json", "auto"), (".frames.plan", "auto"), (".frames.onnx", "fp32")]
)
def test_a_cpu_keeps_its_own_variants_unless_the_graph_is_named(framed, suffix, precision):
    engine = load(framed.with_suffix(suffix), backend="cpu", precision=precision)
    engine(FRAME)
    assert not took_frames(engine) and engine.fallback is None


def test_a_graph_that_was_damaged_since_is_an_announced_fallback(copy, caplog):
    engine, strict = (load("tiny.frames.onnx", backend="cpu", strict=strict) for strict in (False, True))
    Path("tiny.frames.onnx").write_text("damaged")
    assert engine(FRAME).shape == FRAME.shape and "stale or damaged" in engine.fallback and "damaged" in caplog.text
    with pytest.raises(PnenError, match="strict mode"):
        strict(FRAME)


def test_a_frame_beyond_the_budget_takes_another_variant(framed, caplog):
    engine = load(framed.with_suffix(".frames.onnx"), backend="cpu", memory=1)
    engine(FRAME)
    assert not took_frames(engine) and engine.fallback is None and "a frame needs --memory" in caplog.text


def test_the_graph_alone_is_refused_by_name(copy):
    Path("tiny.json").unlink()
    with pytest.raises(PnenError, match="takes only 8-bit frames"):
        load("tiny.frames.onnx")


def test_a_pickled_engine_opens_it_again_and_a_closed_one_does_not(named):
    expected = named(FRAME)
    with pickle.loads(pickle.dumps(named)) as other:
        assert np.array_equal(other(FRAME), expected) and took_frames(other)
    with pytest.raises(PnenError, match="closed"):
        other(FRAME)
