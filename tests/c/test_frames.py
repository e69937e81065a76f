"""The graph for frames from a C program, under the sanitizers."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from c.programs import ARGUMENT, MODEL, OK, UNAVAILABLE
from tiny import described, noise, with_opaque_alpha

from pnen_export.cli.export import main
from pnen_runtime import PnenError, load
from pnen_runtime.exports.spec import Strength

FRAME = (noise(30, 45, 3) * 255).astype(np.uint8)
VEILED = np.dstack([FRAME, np.pad(np.full((29, 45), 255, np.uint8), ((0, 1), (0, 0)))])


def compare(programs, model, image, strength=1, **options):
    """Whether both took the graph for frames."""
    engine = load(model, backend="cpu", threads=1, **options)
    expected = engine(image, strength=strength)
    result = programs.drive(model, image, backend="cpu", strength=strength, **options)
    assert (result.status, result.precision, result.fallback) == (OK, engine.precision, None), result.error
    assert f"({result.file})" in repr(engine) and np.abs(result.image.astype(int) - expected).max() <= 1
    return ".frames." in result.file


@pytest.mark.parametrize(
    ("suffix", "image", "options", "taken"),
    [
        (".frames.onnx", FRAME, {"strength": 3}, True),
        (".frames.onnx", FRAME[1:], {}, False),
        (".frames.onnx", FRAME[..., 0], {}, False),
        (".frames.onnx", VEILED, {}, False),
        (".frames.onnx", FRAME, {"memory": 1}, False),
        (".frames.onnx", with_opaque_alpha(FRAME), {"precision": "fp32"}, False),
        (".frames.plan", FRAME, {}, False),
        (".json", FRAME, {"precision": "fp16"}, False),
    ],
)
def test_they_choose_alike(programs, framed, suffix, image, options, taken):
    assert compare(programs, framed.with_suffix(suffix), image, **options) == taken


@pytest.mark.parametrize(
    ("layout", "view"),
    [("rgb", {"bottom_up": True}), ("bgr", {"padding": 5}), ("rgba", {"in_place": True}), ("bgra", {})],
)
def test_every_layout_is_a_frame(programs, framed, layout, view):
    model, order = framed.with_suffix(".frames.onnx"), ["rgba".index(colour) for colour in layout]
    expected = load(model, backend="cpu", threads=1)(with_opaque_alpha(FRAME))
    result = programs.drive(model, with_opaque_alpha(FRAME)[..., order], layout, backend="cpu", **view)
    assert (result.file, result.tiles) == ("tiny.frames.onnx", 1) and np.array_equal(result.image, expected[..., order])


@pytest.mark.parametrize(("kind", "image"), [("grey", FRAME[..., 0]), ("sr", with_opaque_alpha(FRAME))])
def test_grey_and_enlarging_models(programs, kinds, tmp_path, kind, image):
    assert main(["--from", str(kinds[kind]), "--frames", "45x30", "-o", str(tmp_path)]) == 0
    assert compare(programs, tmp_path / f"{kind}.frames.onnx", image)
    assert not compare(programs, tmp_path / f"{kind}.json", with_opaque_alpha(FRAME))


def test_a_strength_that_takes_two_passes_is_no_frame(programs, framed, tmp_path):
    model = described(framed, tmp_path, strength=Strength(0.25, 4, 1, mixes=True)).with_suffix(".frames.onnx")
    assert compare(programs, model, FRAME) and not compare(programs, model, FRAME, strength=1.5)
    result = programs.drive(model, FRAME, backend="cpu", on_device=True, strength=1.5)
    assert result.status == ARGUMENT and "no strength above 1" in result.error
    on_gpu = SimpleNamespace(__dlpack_device__=lambda: (2, 0), __dlpack__=lambda stream: FRAME.__dlpack__())
    with pytest.raises(ValueError, match="no strength above 1"):
        load(model, backend="cpu")(on_gpu, strength=1.5, out=on_gpu)


def test_both_refuse_frames_without_a_size_and_the_graph_alone(programs, framed, tmp_path):
    content = json.loads(framed.read_text())
    content["frames"]["width"] = 0
    (tmp_path / "bad.json").write_text(json.dumps(content))
    alone = shutil.copy(framed.with_suffix(".frames.onnx"), tmp_path)
    for model, words in ((tmp_path / "bad.json", "not sane"), (alone, "takes only 8-bit frames")):
        assert (result := programs.drive(model)).status == MODEL and words in result.error
        with pytest.raises(PnenError, match=words):
            load(model)


def test_an_image_on_the_gpu_needs_a_plan_for_frames(programs, framed):
    result = programs.drive(framed.with_suffix(".frames.onnx"), FRAME, backend="cpu", on_device=True)
    assert result.status == UNAVAILABLE and "needs a plan for frames" in result.error
