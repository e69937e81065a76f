"""`--frames`: the graph, its gate and its plan."""

import json
import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper
from own_networks import Function, conv
from tiny import contents, lively, noise, open_graph
from torch import nn

from pnen_export import export, frames
from pnen_export.cli.export import main
from pnen_export.frames.graph import for_frames
from pnen_runtime import load
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.spec import ModelSpec, Strength
from pnen_runtime.pixels.conversion import from_float
from pnen_runtime.tiles import run_tiled


def pixels(*shape):
    return from_float(noise(*shape), np.dtype("u1"))


def run(graph, batch, **strength):
    feeds = {name: np.array([value], np.float32) for name, value in strength.items()}
    return onnxruntime.InferenceSession(graph).run(["output"], {"input": batch, **feeds})[0]


def test_the_graph_has_the_promised_interface_and_is_gated_at_both_ends_of_the_strength(framed):
    manifest = read_manifest(framed)
    onnx.checker.check_model(model := onnx.load(framed.with_suffix(".frames.onnx")), full_check=True)
    ends = {
        value.name: (value.type.tensor_type.elem_type, [d.dim_value or None for d in value.type.tensor_type.shape.dim])
        for value in (*model.graph.input, *model.graph.output)
    }
    picture = (TensorProto.UINT8, [None, None, None, 3])
    assert ends == {"input": picture, "strength": (TensorProto.FLOAT, [1]), "output": picture}
    checks = {variant.backend: variant.check for variant in manifest.frames.variants}
    assert (checks["cpu"].status, checks["tensorrt"].status) == ("passed", "not validated")


@pytest.mark.parametrize(
    ("mixes", "high", "strength"), [(True, 1, 0.5), *product([False, True], [4], [0.25, 1, 1.7, 4])]
)
def test_a_batch_gets_the_pixels_that_the_runtime_computes(exported, mixes, high, strength):
    spec = replace(read_manifest(exported / "tiny.json").model, strength=Strength(0.25, high, 0.7, mixes))
    network = open_graph(exported / "tiny.json", "tiny.onnx").run
    expected = np.stack(
        [
            run_tiled(network, spec, image, 1 << 20, strength=strength, last_pass_only=True)
            for image in pixels(2, 19, 30, 3)
        ]
    )
    result = run(for_frames((exported / "tiny.onnx").read_bytes(), spec), pixels(2, 19, 30, 3), strength=strength)
    assert np.abs(result.astype(int) - expected).max() <= 1 and (result != expected).mean() < 0.002


def test_a_branch_that_reads_the_input_from_outside_still_gets_floats():
    def declared(name):
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1, "height", "width"])

    body = helper.make_graph([helper.make_node("LeakyRelu", ["input"], ["x"], alpha=0.5)], "body", [], [declared("x")])
    branch = helper.make_node("If", ["yes"], ["output"], then_branch=body, else_branch=body)
    yes = helper.make_tensor("yes", TensorProto.BOOL, [], [True])
    graph = helper.make_graph([branch], "same", [declared("input")], [declared("output")], [yes])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    levels = np.arange(256, dtype=np.uint8).reshape(1, 16, 16, 1)
    assert np.array_equal(
        run(for_frames(model.SerializeToString(), ModelSpec("sr", 1, 1, "none", 1, 1)), levels), levels
    )


def test_the_rest_of_the_export_is_as_without_frames(exported, framed):
    plain, with_frames = (json.loads((folder / "tiny.json").read_text()) for folder in (exported, framed.parent))
    assert plain["frames"] is None and with_frames["frames"]
    graphs = [
        {n: c for n, c in contents(folder).items() if n.suffix == ".onnx"} for folder in (exported, framed.parent)
    ]
    assert graphs[1].pop(Path("tiny.frames.onnx")) and graphs[0] == graphs[1]
    assert b'"frames": false' in graphs[0][Path("tiny.onnx")]


def test_checking_again_keeps_the_frames(framed, tmp_path):
    folder = shutil.copytree(framed.parent, tmp_path / "again")
    assert main(["--from", str(folder / "tiny.json"), "--builder", "none"]) == 0
    assert read_manifest(folder / "tiny.json").frames == read_manifest(framed).frames


def test_a_graph_that_is_wrong_only_away_from_strength_1_fails_and_writes_nothing(export_copy, monkeypatch, capsys):
    def with_another_exponent(model, spec):
        return for_frames(model, replace(spec, strength=replace(spec.strength, exponent=spec.strength.exponent / 2)))

    monkeypatch.setattr(frames, "for_frames", with_another_exponent)
    before = contents(export_copy)
    assert main(["--from", "tiny.json", "--frames", "40x30", "--fp16"]) == 1
    error = capsys.readouterr().err
    assert "(tiny.frames.onnx) fails the gate" in error and "at strength" in error and contents(export_copy) == before


@pytest.mark.parametrize("size", [(0, 5), (5,), 7, "1080p", (2.5, 3)])
def test_a_size_that_is_none_is_refused(size):
    with pytest.raises(ValueError, match="frames must be a width and a height"):
        export("l0", frames=size)


def test_the_plain_route_gets_frames_too(tmp_path):
    module = nn.Sequential(conv(3, 4), nn.LeakyReLU(0.3), Function(torch.sin), conv(4, 3))
    manifest = read_manifest(path := export(module, tmp_path / "a", builder="none", frames="20x12"))
    assert manifest.about["route"].startswith("plain") and manifest.frames.variants[-1].check.status == "passed"
    engine, frame = load(path.with_suffix(".frames.onnx"), backend="cpu"), pixels(12, 20, 3)
    assert np.abs(engine(frame).astype(int) - load(path, backend="cpu")(frame)).max() <= 1
    assert ".frames." in repr(engine)


def test_tensorrt_rtx_builds_a_1080p_plan_of_an_enlarging_module(tmp_path):
    pytest.importorskip("tensorrt_rtx")
    path = export(
        lively("unet-pnb", scale=2),
        tmp_path / "a",
        fp16=True,
        builder="rtx",
        require_tensorrt=True,
        frames=(1920, 1080),
        max_side=1024,
    )
    found = read_manifest(path).frames
    assert (found.width, found.height, found.plan.builder, found.plan.precision) == (1920, 1080, "rtx", "fp16")
    assert b"_gemm_mha_v2" in found.plan.file.verified(tmp_path).read_bytes()  # attention is still fused
    assert run(str(tmp_path / "a.frames.onnx"), pixels(1, 5, 7, 3)).shape == (1, 10, 14, 3)
