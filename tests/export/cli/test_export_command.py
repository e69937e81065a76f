import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import onnx
import pytest
from google.protobuf import text_format
from tiny import contents, lively, noise
from tritonclient.grpc import model_config_pb2

import pnen_runtime
from pnen_export.checking.gate import gates, judged
from pnen_export.cli.export import main
from pnen_export.graphs.writer import GraphWriter
from pnen_export.package.triton import config_text
from pnen_runtime.backends import probe
from pnen_runtime.exports.manifest import FORMAT_VERSION, Check, File, Plan, read_manifest
from pnen_runtime.pixels.metrics import psnr
from pnen_training import load_checkpoint, save_checkpoint
from pnen_training.evaluation.predictors import run_model


@pytest.fixture
def no_tensorrt():
    try:
        probe("tensorrt")
    except pnen_runtime.PnenError:
        return
    pytest.skip("TensorRT works here")


@pytest.fixture
def retrained(export_copy, few_samples):
    """The folder's content, once `tiny.pt` has other weights than its export, and no strength to slow its gate."""
    save_checkpoint(lively(seed=1), "tiny.pt")
    return contents(export_copy)


def test_the_manifest_records_hashes_versions_and_each_variants_score(exported):
    manifest = read_manifest(exported / "tiny.json")
    assert json.loads((exported / "tiny.json").read_text())["format_version"] == FORMAT_VERSION
    assert all(File.of(exported / file.name) == file for file in manifest.files())
    assert {"pnen", "torch", "onnx", "onnxruntime"} <= manifest.about["versions"].keys()
    checks = {v.graph.name: v.check for v in manifest.variants if v.backend == "cpu"}
    for name, gate in (("tiny.onnx", 80), ("tiny.fp16.onnx", 50), ("tiny.int8.onnx", 40)):
        assert checks[name].status == "passed" and checks[name].max_error > 0
        assert checks[name].min_psnr == gate <= checks[name].worst_psnr <= checks[name].mean_psnr


def test_without_tensorrt_the_rest_is_written_and_no_plan(no_tensorrt, retrained, capsys):
    assert main(["--ckpt", "tiny.pt", "--fp16", "-o", "out"]) == 0
    out, err = capsys.readouterr()
    assert "building no plan" in err and "not validated" in out.splitlines()[1]
    assert "passed the gate on cpu" in out and "could not try tensorrt" in out
    assert Path("out/tiny.fp16.onnx").exists() and not list(Path().rglob("*.plan"))
    assert main(["--ckpt", "tiny.pt", "--require-tensorrt", "-o", "strict"]) == 1
    assert not Path("strict").exists()


@pytest.mark.parametrize(
    "options", [{"attention": "global"}, {"arch": "rdn", "scale": 3}, {"arch": "memnet-pnb", "channels": 1}]
)
def test_other_kinds_of_model_export_and_run(tmp_path, options):
    model = lively(**options)
    save_checkpoint(model, tmp_path / "my.model.pt")
    assert (
        main(["--ckpt", str(tmp_path / "my.model.pt"), "--fp16", "--attention", options.get("attention", "window")])
        == 0
    )
    image = noise(33, 70, model.config.channels)
    assert psnr(pnen_runtime.load(tmp_path / "my.model.onnx", precision="fp32")(image), run_model(model, image)) >= 80


def test_a_wrong_graph_fails_the_gate_names_the_layer_and_changes_nothing(retrained, export_copy, monkeypatch, capsys):
    write = GraphWriter.write_layer

    def faulty(self, layer, inputs, dtype, **more):
        return inputs[0] if layer.name == "dilated.0.3.relu" else write(self, layer, inputs, dtype, **more)

    monkeypatch.setattr(GraphWriter, "write_layer", faulty)
    assert main(["--ckpt", "tiny.pt"]) == 1
    assert "the first layer that diverges is dilated.0.3.relu" in capsys.readouterr().err
    assert contents(export_copy) == retrained


@pytest.mark.parametrize("flags", [[], ["--fp16"], ["--int8"]])
def test_an_unreachable_gate_fails_and_changes_nothing(retrained, export_copy, capsys, flags):
    assert main(["--ckpt", "tiny.pt", "--min-psnr", "190", *flags]) == 1
    assert "below 190" in (error := capsys.readouterr().err) and "first layer" in error
    assert contents(export_copy) == retrained


@pytest.mark.parametrize(("owner", "function", "calls"), [(os, "fsync", 2), (Path, "replace", 6)])
def test_a_full_disk_loses_nothing(retrained, export_copy, monkeypatch, capsys, owner, function, calls):
    real, count = getattr(owner, function), iter(range(1000))

    def failing(*arguments):
        if next(count) == calls:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments)

    monkeypatch.setattr(owner, function, failing)
    assert main(["--ckpt", "tiny.pt"]) == 1
    assert "No space left" in capsys.readouterr().err
    assert contents(export_copy) == retrained and not list(Path().glob(".*"))


def test_a_killed_export_leaves_one_whole_model(retrained, export_copy, exported, monkeypatch):
    real, left = Path.replace, []

    def move(source, target):
        if len(target.parts) == 1:  # a kill now would leave just this
            left.append(shutil.copytree(export_copy, export_copy.with_name(f"killed{len(left)}")))
        return real(source, target)

    monkeypatch.setattr(Path, "replace", move)
    assert main(["--ckpt", "tiny.pt"]) == 0 and len(left) >= 4
    image = noise(20, 20, 3)
    old, new = (run_model(load_checkpoint(folder / "tiny.pt"), image) for folder in (exported, export_copy))
    for folder, name in product(left, ("tiny.onnx", "tiny.plan")):
        assert psnr(pnen_runtime.load(folder / name, precision="fp32")(image), old if folder == left[0] else new) >= 80


def test_a_new_export_removes_only_what_the_earlier_one_wrote(retrained):
    Path("tiny.int8.onnx").write_text("edited by hand")
    assert main(["--ckpt", "tiny.pt"]) == 0
    assert not Path("tiny.fp16.onnx").exists() and Path("tiny.int8.onnx").exists()


def test_someone_elses_json_is_not_overwritten(export_copy, capsys):
    Path("tiny.json").write_text('{"notes": 1}')
    assert main(["--ckpt", "tiny.pt"]) == 1
    assert "will not be replaced" in capsys.readouterr().err and Path("tiny.json").read_text() == '{"notes": 1}'


def test_a_bad_checkpoint_gets_one_line_and_no_file(tmp_path, capsys):
    (tmp_path / "a.pt").write_text("hello")
    assert main(["--ckpt", str(tmp_path / "a.pt"), "--fp16"]) == 1
    assert capsys.readouterr().err.count("\n") == 1 and len(list(tmp_path.iterdir())) == 1


def test_the_users_images_are_the_gate(retrained, photos):
    assert main(["--ckpt", "tiny.pt", "--int8", "--calibration", "minmax", "--images", str(photos)]) == 0
    worst = read_manifest(Path("tiny.json")).variants[-1].check.note.partition(";")[0]
    assert ".png" in worst or worst.endswith("tiles")
    assert main(["--from", "tiny.json"]) == 0  # other images would be no fair test of these ranges
    assert read_manifest(Path("tiny.json")).variants[-1].check.note.startswith(worst)


def test_a_shipped_name_does_not_replace_the_users_own_export(export_copy, capsys):
    shutil.copy("tiny.json", "l0.json")
    before = contents(export_copy)
    assert main(["--from", "l0"]) == 1
    assert "would replace your own l0.json" in capsys.readouterr().err and contents(export_copy) == before


def test_an_export_is_validated_again_without_torch_or_onnx(export_copy):
    blocked = "import sys; sys.modules.update(torch=None, onnx=None)"
    code = f"{blocked}; from pnen_export.cli.export import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", code, "--from", "tiny.json", "-o", "there"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "against tiny.onnx" in read_manifest(Path("there/tiny.json")).variants[-1].check.note
    assert pnen_runtime.load("there/tiny.onnx", precision="fp32")(np.zeros((2, 2), np.uint8)).shape == (2, 2)


def test_validating_again_notices_damage_and_a_tighter_gate(export_copy, capsys):
    before = contents(export_copy)
    assert main(["--from", "tiny.json", "--min-psnr", "75"]) == 1
    assert "fails the gate" in capsys.readouterr().err and contents(export_copy) == before
    onnx.save(onnx.load("tiny.onnx"), "tiny.fp16.onnx")
    assert main(["--from", "tiny.json"]) == 1
    assert "tiny.fp16.onnx is stale or damaged" in capsys.readouterr().err


def test_a_tighter_gate_also_judges_what_cannot_run_here(export_copy, monkeypatch):
    stored = json.loads(Path("tiny.json").read_text())
    stored["variants"] = [v for v in stored["variants"] if v["precision"] in ("fp32", "bf16")]
    for variant in stored["variants"]:
        if variant["precision"] == "bf16":
            variant["check"].update(status="passed", worst_psnr=58.0, simulated_psnr=58.0)
    Path("tiny.json").write_text(json.dumps(stored))
    monkeypatch.setenv("PNEN_KERNELS", "off")
    assert main(["--from", "tiny.json", "--min-psnr", "70"]) == 0
    (check,) = (v.check for v in read_manifest(Path("tiny.json")).variants if str(v).startswith("cpu bf16"))
    assert (check.status, check.worst_psnr, check.trusted) == ("failed", 58.0, False)


def test_our_bf16_must_pass_in_simulation_whichever_path_was_measured(exported):
    variant = next(v for v in read_manifest(exported / "tiny.json").variants if str(v).startswith("cpu bf16"))
    measured = replace(variant, check=Check(worst_psnr=68, simulated_psnr=58))
    assert [judged(measured, gate).check.trusted for gate in (50, 60, 70)] == [True, False, False]


def test_a_gate_lowered_for_int8_spares_what_runs_unasked():
    assert gates(35, reduced=True) == {"fp32": 80, "bf16": 50, "fp16": 35, "int8": 35}


def test_the_triton_repository_fits_tritons_schema_and_gains_versions(no_tensorrt, export_copy):
    assert main(["--from", "tiny.json", "--triton", "repo", "--triton-on", "gpu"]) == 0
    path = Path("repo/tiny/config.pbtxt")
    config = text_format.Parse(path.read_text(), model_config_pb2.ModelConfig())
    assert (config.name, config.platform, config.max_batch_size) == ("tiny", "onnxruntime_onnx", 0)
    assert [(end.name, list(end.dims)) for end in (*config.input, *config.output)] == [
        ("input", [1, 3, -1, -1]),
        ("output", [1, 3, -1, -1]),
    ]
    path.write_text(edited := path.read_text() + "instance_group { count: 2 }\n")
    assert main(["--from", "tiny.json", "--triton", "repo"]) == 0
    assert path.read_text() == edited
    assert (
        Path("repo/tiny/1/model.onnx").read_bytes()
        == Path("repo/tiny/2/model.onnx").read_bytes()
        == Path("tiny.onnx").read_bytes()
    )


def test_the_triton_config_of_a_plan_fits_the_schema(exported):
    plan = Plan(File("tiny.plan", ""), "fp16", 1024, "11.0", "", "8.9")
    config = text_format.Parse(
        config_text('a"b', replace(read_manifest(exported / "tiny.json"), plan=plan)), model_config_pb2.ModelConfig()
    )
    assert (config.name, config.platform, config.parameters["pnen_max_side"].string_value) == (
        'a"b',
        "tensorrt_plan",
        "1024",
    )
