"""A model with memory, from its checkpoint through an export to `engine.clip()`, against PyTorch's `advance`."""

import shutil
from functools import partial

import numpy as np
import pytest
from tiny import pan, remembering

import pnen_export
import pnen_runtime
from pnen_export.cli.export import main
from pnen_export.frames.graph import _Nodes
from pnen_export.package.staging import stage
from pnen_export.plans import PlanOptions, frame_plan
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.conversion import from_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training import save_checkpoint
from pnen_training.evaluation.predictors import run_clip, run_model

FRAMES = pan(4, 40, 70)
BYTES = [from_float(frame, np.dtype("u1")) for frame in pan(4, 30, 45)]


@pytest.fixture(scope="module")
def model():
    return remembering()


def worst(found, expected):
    return min(psnr(*pair) for pair in zip(found, expected, strict=True))


def test_the_export_says_that_it_remembers_and_passes_its_gate(video):
    manifest = read_manifest(video)
    assert manifest.model.memory_frames and manifest.model.tiling == "seamless"
    assert {v.precision for v in manifest.variants if v.check.status == "passed"} >= {"fp32", "fp16"}


@pytest.mark.parametrize(("suffix", "least"), [(".kernels.onnx", 80), (".onnx", 80), (".fp16.onnx", 50)])
def test_a_clip_gives_what_pytorch_gives_and_a_still_has_no_past(model, video, suffix, least):
    engine = pnen_runtime.load(video.with_suffix(suffix), precision="fp16" if "fp16" in suffix else "fp32")
    expected, stills = list(run_clip(model, FRAMES)), [run_model(model, frame) for frame in FRAMES]
    assert worst(map(engine.clip(), FRAMES), expected) >= least
    assert worst(map(engine, FRAMES), stills) >= least and worst(stills, expected) < 40


def test_tiles_read_the_last_result_across_their_borders(model, video):
    frames, tiles = pan(3, 200, 800), []
    clip = pnen_runtime.load(video, precision="fp32", memory=1).clip()
    found = [clip(frame, lambda _, total: tiles.append(total)) for frame in frames]
    assert max(tiles) > 1 and worst(found, run_clip(model, frames)) >= 60


def test_a_grey_model_keeps_a_state_for_each_colour(tmp_path):
    save_checkpoint(grey := remembering(1), tmp_path / "grey.pt")
    assert main(["--ckpt", str(tmp_path / "grey.pt"), "--builder", "none"]) == 0
    found = map(pnen_runtime.load(tmp_path / "grey.json", precision="fp32").clip(), FRAMES)
    colours = [run_clip(grey, [frame[..., [c]] for frame in FRAMES]) for c in range(3)]
    assert worst(found, map(np.dstack, zip(*colours, strict=True))) >= 80


def test_a_batch_of_stills_gives_each_its_own_result(video):
    engine = pnen_runtime.load(video, precision="fp32")
    assert worst(engine(np.stack(FRAMES), axes="nhwc", strength=2), map(partial(engine, strength=2), FRAMES)) >= 100


def test_a_strength_changes_the_result_and_not_the_memory(model, video):
    engine, expected = pnen_runtime.load(video, precision="fp32"), list(run_clip(model, FRAMES))
    clip, strengths = engine.clip(), (0.5, 4, 0, 1)
    half, strong, none, whole = (clip(x, strength=s) for x, s in zip(FRAMES, strengths, strict=True))
    assert worst([half, none, whole], [(FRAMES[0] + expected[0]) / 2, FRAMES[2], expected[3]]) >= 80
    assert psnr(strong, expected[1]) < 50


def test_each_model_of_a_chain_has_a_memory_of_its_own(model, video):
    clip = pnen_runtime.load(f"{video},{video}", precision="fp32").clip()
    assert worst(map(clip, FRAMES), run_clip(model, list(run_clip(model, FRAMES)))) >= 80


def levels_apart(found, expected):
    return np.abs(np.array(list(found), int) - list(expected)).max()


def test_clips_that_share_a_graph_for_frames_have_a_state_each(video):
    frames, usual = (pnen_runtime.load(video.with_suffix(x), precision="fp16") for x in (".frames.onnx", ".json"))
    forth, back, expected = frames.clip(), frames.clip(), list(map(usual.clip(), BYTES))
    found = [(forth(a), back(b, strength=0.5), frames(a)) for a, b in zip(BYTES, BYTES[::-1], strict=True)]
    assert ".frames." in repr(frames) and ".frames." not in repr(usual)
    halved = map(partial(usual.clip(), strength=0.5), BYTES[::-1])
    assert levels_apart(found, zip(expected, halved, map(usual, BYTES), strict=True)) <= 1
    assert levels_apart(map(usual, BYTES), expected) > 5
    frames.close()  # before its clips


@pytest.mark.parametrize("between", [lambda clip: clip.restart(), lambda clip: clip(FRAMES[0])])
def test_a_seek_or_another_size_makes_the_graph_for_frames_start_afresh(video, between):
    clip = (engine := pnen_runtime.load(video.with_suffix(".frames.onnx"))).clip()
    between(clip), clip(BYTES[0]), between(clip)
    assert np.array_equal(clip(BYTES[1]), engine(BYTES[1])) and np.array_equal(clip(FRAMES[1]), engine(FRAMES[1]))


def test_a_graph_for_frames_that_forgets_fails_the_gate(video, tmp_path, monkeypatch, capsys):
    node = _Nodes.__call__

    def forgetting(own, operator, *inputs, **more):
        inputs = (inputs[0], node(own, "Mul", inputs[1], 0)) if operator == "Concat" else inputs
        return node(own, operator, *inputs, **more)

    monkeypatch.setattr(_Nodes, "__call__", forgetting)
    assert main(["--from", str(video), "--frames", "45x30", "--builder", "none", "-o", str(tmp_path)]) == 1
    assert "frames.onnx) fails the gate" in (error := capsys.readouterr().err) and "as a clip" in error


def test_tensorrt_rtx_builds_a_plan_for_frames_with_the_flow_in_it(video, tmp_path):
    pytest.importorskip("tensorrt_rtx")
    manifest, options = read_manifest(video), PlanOptions(required=True, builder="rtx")
    with stage(tmp_path, "video") as staged:
        shutil.copy(video.with_suffix(".frames.onnx"), staged.folder)
        assert frame_plan(manifest, manifest.frames.variants[0], (1280, 720), staged, options).precision == "fp16"


def test_a_graph_that_is_wrong_only_with_a_last_frame_fails_the_gate(model, elsewhere, monkeypatch):
    monkeypatch.setattr("pnen_export.graphs.motion.LONGEST_STEP", 0.1)
    save_checkpoint(model, "video.pt")
    with pytest.raises(pnen_runtime.PnenError, match="as a clip"):
        pnen_export.export("video.pt", builder="none")
