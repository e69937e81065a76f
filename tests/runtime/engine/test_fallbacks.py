"""Which variant runs, and what is said when it is not the expected one."""

import json
import logging
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from c.programs import NEWEST
from stand_ins import Machine
from tiny import lively, noise

from pnen_export.cli import info
from pnen_runtime import PnenError, load
from pnen_runtime.cli import infer
from pnen_runtime.errors import OutOfMemory
from pnen_runtime.images import write_image
from pnen_runtime.pixels.metrics import psnr
from pnen_training.evaluation.predictors import run_model

IMAGE = noise(20, 24, 3)


def edit(change):
    content = json.loads(Path("tiny.json").read_text())
    change(content)
    Path("tiny.json").write_text(json.dumps(content))


def cut(name):
    Path(name).write_bytes(Path(name).read_bytes()[:1000])


def is_right(opened):
    return psnr(opened(IMAGE), run_model(lively(), IMAGE)) >= 80


@pytest.fixture
def no_plan(export_copy):
    edit(lambda content: content.update(plan=None))
    Path("tiny.plan").unlink(missing_ok=True)


def test_a_missing_plan_falls_back_in_one_line_unless_strict(no_plan, capsys):
    write_image("a.png", np.zeros((4, 4), np.uint8))
    assert infer.main(["--engine", "tiny.plan", "a.png", "--strict"]) == 1
    assert "tiny.plan does not exist" in capsys.readouterr().err and not Path("a_tiny.png").exists()
    assert infer.main(["--engine", "tiny.plan", "a.png"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "as a fallback: tiny.plan does not exist" in line


def test_a_plan_that_the_manifest_does_not_list_is_never_opened(no_plan):
    Path("tiny.plan").write_text("not ours")
    assert "stale or foreign" in load("tiny.plan").fallback
    with pytest.raises(PnenError, match="stale or foreign"):
        load("tiny.plan", backend="tensorrt")


def test_choosing_a_back_end_is_no_fallback(no_plan):
    assert load("tiny.plan", backend="cpu", strict=True).fallback is None


@pytest.mark.parametrize("name", ["alone.onnx", "alone.plan"])
def test_the_portable_graph_is_enough_on_its_own(exported, tmp_path, name):
    shutil.copy(exported / "tiny.onnx", tmp_path / "alone.onnx")
    assert is_right(opened := load(tmp_path / name))
    assert (opened.name, opened.precision) == ("alone", "fp32")


def test_a_named_variant_is_what_runs(no_plan):
    assert (load("tiny.fp16.onnx").precision, load("tiny.int8.onnx").name) == ("fp16", "tiny")


def test_damaged_variants_are_passed_over_aloud(no_plan):
    cut("tiny.kernels.onnx")
    Path("tiny.fused.onnx").unlink()
    assert is_right(opened := load("tiny.json", backend="cpu"))
    assert "tiny.fused.onnx does not exist" in opened.fallback
    with pytest.raises(PnenError, match="strict"):
        load("tiny.json", backend="cpu", strict=True)


@pytest.mark.parametrize("name", ["tiny.plan", "tiny.onnx"])
def test_a_truncated_manifest_falls_back_to_the_graph_alone(no_plan, name):
    cut("tiny.json")
    assert is_right(opened := load(name)) and "tiny.json is truncated" in opened.fallback


@pytest.mark.parametrize(
    ("damage", "source", "message"),
    [
        (lambda: None, "other.plan", "other.plan does not exist"),
        (lambda: None, "l1", "neither a file nor a shipped model"),
        (lambda: Path("lone.plan").write_text("?"), "lone.plan", "without lone.json"),
        (lambda: cut("tiny.onnx"), "tiny.onnx", "truncated"),
        (lambda: Path("tiny.onnx").write_text(""), "tiny.onnx", "empty"),
        (lambda: cut("tiny.json"), "tiny.json", "tiny.json is truncated"),
        (lambda: shutil.copy("tiny.onnx", "a:b.onnx"), "a:b.onnx", "rename a:b.onnx"),
        (lambda: [cut(path) for path in Path().glob("*.onnx")], "tiny.plan", "stale or damaged"),
        (lambda: edit(lambda m: m.update(format_version=99)), "tiny.onnx", "tiny.json has export format 99.*upgrade"),
        (lambda: edit(lambda m: m["model"].update(align="48")), "tiny.json", "model.align has the wrong type"),
        (lambda: edit(lambda m: m["model"].update(context=0)), "tiny.json", "context 0"),
        (lambda: edit(lambda m: m.pop("variants")), "tiny.json", "has no variants"),
        (lambda: edit(lambda m: m["portable"].update(name="../tiny.onnx")), "tiny.json", "own folder"),
        (
            lambda: edit(lambda m: m["variants"][0]["graph"].update(name=str(Path.cwd() / "tiny.onnx"))),
            "tiny.json",
            "own folder",
        ),
    ],
)
def test_what_cannot_run_is_refused_in_one_line(no_plan, damage, source, message):
    damage()
    with pytest.raises(PnenError, match=message) as refusal:
        load(source)
    assert "\n" not in str(refusal.value)


def test_a_manifest_survives_a_windows_editor_unless_that_leaves_utf_8(no_plan):
    text = Path("tiny.json").read_text()
    Path("tiny.json").write_text(text, "utf-8-sig", newline="\r\n")
    assert is_right(load("tiny.json", backend="cpu", strict=True))
    Path("tiny.json").write_text(text, "utf-16")
    with pytest.raises(PnenError, match="not in UTF-8"):
        load("tiny.json")


def set_checks(backend, precision, **check):
    def change(content):
        for variant in content["variants"]:
            if (variant["backend"], variant["precision"]) == (backend, precision):
                variant["check"].update(check)

    edit(change)


def test_back_ends_are_tried_in_order(no_plan, monkeypatch):
    order = ["tensorrt fp16", "cuda fp16", "cuda fp32", "cpu bf16", "cpu fp32", "openvino bf16", "openvino fp32"]
    set_checks("cpu", "bf16", status="passed")
    set_checks("openvino", "bf16", status="passed")
    for index, expected in enumerate(order):
        Machine(monkeypatch, *order[index:], "cpu int8", "cpu fp16")
        opened = load("tiny.json", strict=True)
        assert f"{opened.backend} {opened.precision}" == expected


@pytest.mark.parametrize(
    ("check", "expected"),
    [
        ({"status": "failed", "simulated_psnr": 60}, "fp32"),
        ({"status": "not validated", "simulated_psnr": 49}, "fp32"),
        ({"status": "not validated", "simulated_psnr": 51}, "bf16"),
        ({"status": "passed", "simulated_psnr": 49}, "bf16"),
    ],
)
def test_bf16_runs_only_where_it_passed(no_plan, monkeypatch, check, expected):
    Machine(monkeypatch, "openvino bf16", "openvino fp32")
    set_checks("openvino", "bf16", **check)
    assert load("tiny.json", strict=True).precision == expected


@pytest.mark.parametrize(("status", "expected"), [("not validated", "cpu"), ("passed", "openvino")])
def test_openvinos_int8_runs_only_once_it_was_measured(no_plan, monkeypatch, status, expected):
    Machine(monkeypatch, "openvino int8", "cpu int8")
    set_checks("openvino", "int8", status=status, simulated_psnr=60)
    edit(lambda content: content["variants"].sort(key=lambda variant: variant["backend"] != "openvino"))
    assert load("tiny.json", precision="int8", strict=True).backend == expected


def test_non_finite_output_is_an_announced_fallback_or_an_error(no_plan, monkeypatch, caplog):
    machine = Machine(monkeypatch, "cuda fp16", "cuda fp32")
    machine.behaviour["cuda fp16"] = lambda batch: batch * np.nan
    opened = load("tiny.json")
    assert np.array_equal(opened(IMAGE), IMAGE)
    assert opened.precision == "fp32" and "NaN" in opened.fallback and "NaN" in caplog.text
    for options in ({"strict": True}, {"precision": "fp16"}):
        with pytest.raises(PnenError, match="NaN"):
            load("tiny.json", **options)(IMAGE)


def test_another_thread_can_ask_what_runs_while_a_fallback_is_logged(no_plan, monkeypatch):
    """That thread may hold the handler's lock, which the message waits for."""
    Machine(monkeypatch, "cuda fp16", "cpu fp32").behaviour["cuda fp16"] = lambda batch: batch * np.nan
    engine, answers = load("tiny.json"), []

    def ask(record):
        (asker := threading.Thread(target=lambda: answers.append(engine.backend), daemon=True)).start()
        asker.join(20)
        answers.append(asker.is_alive())

    monkeypatch.setattr(logging.getLogger("pnen"), "filters", [ask])
    engine(IMAGE)
    assert answers[-2:] == ["cpu", False]


def test_one_image_that_nothing_can_run_does_not_spoil_the_engine(no_plan, monkeypatch):
    machine = Machine(monkeypatch, "cuda fp16", "cuda fp32")
    machine.behaviour = dict.fromkeys(machine.works, lambda batch: np.where(batch == 1, np.nan, batch))
    opened = load("tiny.json")
    with pytest.raises(PnenError, match="NaN"):
        opened(np.ones((4, 4, 3)))
    assert np.array_equal(opened(IMAGE), IMAGE)


def test_running_out_of_memory_shrinks_the_tiles(no_plan, monkeypatch, caplog):
    def small_only(batch):
        if batch[0, 0].size > 200_000:
            raise OutOfMemory("out of memory")
        return batch.copy()

    machine, image = Machine(monkeypatch, "tensorrt fp16"), noise(700, 700, 3)
    machine.behaviour["tensorrt fp16"] = small_only
    assert np.array_equal(load("tiny.json", strict=True)(image), image)
    assert "ran out of memory" in caplog.text


def test_no_tile_exceeds_the_plans_profile(no_plan, monkeypatch):
    machine, steps = Machine(monkeypatch, "tensorrt fp16"), []
    machine.max_side = 500
    load("tiny.json")(noise(40, 1300, 3), progress=lambda *step: steps.append(step))
    assert max(map(max, machine.shapes)) <= 500
    assert steps == [(done, len(machine.shapes)) for done in range(len(machine.shapes) + 1)]


def test_cuda_is_given_tiles_of_one_shape(no_plan, monkeypatch):
    machine, image = Machine(monkeypatch, "cuda fp16"), noise(701, 933, 3)
    assert np.allclose(load("tiny.json", memory=1)(image), image, atol=1e-6)
    assert len(machine.shapes) >= 9 and len(set(machine.shapes)) == 1


def test_slow_global_attention_says_so_first(no_plan, monkeypatch, caplog):
    machine = Machine(monkeypatch, "cpu fp32")
    machine.behaviour["cpu fp32"] = lambda batch: logging.getLogger("pnen").warning("working") or batch.copy()
    edit(lambda content: content["model"].update(attention="global", global_scores=3e10 / 100**2))
    load("tiny.json")(noise(11, 10, 3))
    assert "--attention window" in caplog.messages[-2] and caplog.messages[-1] == "working"


def in_new_process(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_having_no_onnxruntime_or_both_says_what_to_install(no_plan):
    run = "import pnen_runtime; pnen_runtime.load('tiny.json')"
    for name in ("onnxruntime", "onnxruntime-1.0.dist-info", "onnxruntime_gpu-1.0.dist-info", "onnxruntime/capi"):
        Path(name).mkdir()
    Path("onnxruntime/__init__.py").touch()
    assert "extra [cpu] or [gpu]" in in_new_process(run).stderr
    shutil.copy(next(NEWEST.glob("libonnxruntime.so*")), "onnxruntime/capi")
    assert "pip uninstall onnxruntime onnxruntime-gpu" in in_new_process(run).stderr


def test_info_shows_back_ends_exports_and_checkpoints(no_plan, capsys):
    for arguments, expected in (
        ([], "onnxruntime"),
        (["tiny.onnx"], "tiny.int8.onnx"),
        (["tiny.pt"], "l0 (lam=0.02, kappa=2)"),
    ):
        assert info.main(arguments) == 0
        assert expected in capsys.readouterr().out
    cut("tiny.fp16.onnx")
    assert info.main(["tiny.json"]) == 1
    assert "tiny.fp16.onnx is stale or damaged" in capsys.readouterr().err
