"""What opens, what is refused and what falls back, from a C program under the sanitizers."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from c.programs import ARGUMENT, BACKEND, MEMORY, MODEL, UNAVAILABLE, Programs
from tiny import noise

from pnen_runtime.exports.manifest import File, Manifest, Variant, read_manifest
from pnen_runtime.exports.spec import ModelSpec


def edit(change):
    content = json.loads(Path("tiny.json").read_text())
    change(content)
    Path("tiny.json").write_text(json.dumps(content))


def judge(**check):
    """Every variant but the last FP32 one gets this result."""
    return lambda: edit(lambda m: [v.update(check=check) for v in m["variants"] if v["graph"] != m["portable"]])


def resave(encoding):
    return lambda: Path("tiny.json").write_text(Path("tiny.json").read_text().replace('"l0"', '"é😀"'), encoding)


def cut(name, size):
    return lambda: Path(name).write_bytes(Path(name).read_bytes()[:size])


def remove(pattern):
    return lambda: [path.unlink() for path in Path().glob(pattern)]


def change_graph(change):
    model = onnx.load("tiny.onnx")
    change(model)
    onnx.save(model, "tiny.onnx")


def list_a_missing_plan():
    plan = {"precision": "fp16", "max_side": 512, "tensorrt": "10.13.2.6", "gpu": "L4", "compute_capability": "8.9"}
    edit(lambda m: m.update(plan=plan | {"file": {"name": "tiny.plan", "sha256": "0"}}))


def packed(then=lambda: None):
    return lambda: (shutil.copytree(Path(__file__).parents[1] / "formats" / "v2", ".", dirs_exist_ok=True), then())


CASES = {
    "manifest": (None, "tiny.json", {}, "runs tiny.kernels.onnx, fallback: None"),
    "missing plan": (None, "tiny.plan", {}, "runs .*tiny.plan does not exist, and TensorRT is not"),
    "missing plan, strict": (None, "tiny.plan", {"strict": True}, "refused: tiny.plan does not exist.*strict mode"),
    "missing plan, cpu": (None, "tiny.plan", {"strict": True, "backend": "cpu"}, "runs .* None"),
    "missing plan, tensorrt": (None, "tiny.TRT", {"backend": "tensorrt"}, "refused: tiny.plan does not exist"),
    "unlisted plan": (lambda: Path("tiny.plan").touch(), "tiny.plan", {}, "runs .*stale or foreign"),
    "listed plan is gone": (list_a_missing_plan, "tiny.json", {}, "runs .*tiny.plan does not exist"),
    "plan of another precision": (list_a_missing_plan, "tiny.plan", {"precision": "fp32"}, "runs .*tiny.plan is fp16"),
    "plan with nothing beside it": (
        lambda: Path("other.plan").touch(),
        "other.plan",
        {},
        "refused: .*without other.json",
    ),
    "nothing at all": (None, "nowhere/other.plan", {}, "refused: .*there is no other.onnx beside it"),
    "cuda": (None, "tiny.json", {"backend": "cuda"}, "refused: .*onnxruntime-gpu is not installed"),
    "webgpu": (None, "tiny.json", {"backend": "webgpu"}, "refused: cannot run tiny: .*webgpu"),
    "webgpu in a stored export": (
        packed(),
        "pnen.json",
        {"backend": "webgpu", "precision": "int8"},
        "refused: pnen was not exported for webgpu int8",
    ),
    "openvino": (
        None,
        "tiny.json",
        {"backend": "openvino", "precision": "fp32"},
        "refused: .*openvino is not installed",
    ),
    "openvino int8": (None, "tiny.json", {"backend": "openvino", "precision": "int8"}, "refused: cannot run tiny"),
    "openvino bf16": (None, "tiny.json", {"precision": "bf16"}, "runs tiny.kernels|refused: .*(BF16|accuracy gate)"),
    "not exported": (
        None,
        "tiny.json",
        {"backend": "cuda", "precision": "int8"},
        "refused: tiny was not exported for cuda int8; it has",
    ),
    "unknown choice": (None, "tiny.json", {"backend": "tpu"}, "refused: backend must be auto or one of tensorrt, cuda"),
    "named variant": (None, "tiny.fp16.onnx", {}, "runs tiny.fp16.onnx, fallback: None"),
    "graph alone": (remove("*.json"), "tiny.plan", {}, "runs tiny.onnx, .*tiny.plan does not exist"),
    "kernels alone": (remove("*.json"), "tiny.kernels.onnx", {}, "runs tiny.kernels.onnx, fallback: None"),
    "changed graph": (
        lambda: change_graph(lambda m: setattr(m, "doc_string", "x")),
        "tiny.onnx",
        {},
        "runs tiny.onnx, .*alone and unchecked",
    ),
    "changed graph beside a plan": (
        lambda: change_graph(lambda m: setattr(m, "doc_string", "x")),
        "tiny.plan",
        {},
        "runs tiny.onnx, .*alone and unchecked",
    ),
    "damaged graph beside a plan": (cut("tiny.onnx", 1000), "tiny.plan", {}, "runs tiny.kernels.onnx"),
    "truncated manifest beside a plan": (
        cut("tiny.json", 300),
        "tiny.plan",
        {},
        "runs tiny.onnx, .*tiny.json is truncated",
    ),
    "foreign manifest beside a graph": (
        lambda: Path("tiny.json").write_text("{}"),
        "tiny.fused.onnx",
        {},
        "runs tiny.fused.onnx, .*not a pnen manifest",
    ),
    "foreign manifest alone": (
        lambda: Path("other.json").write_text("[]"),
        "other.plan",
        {},
        "refused: other.json is not a pnen manifest",
    ),
    "later format beside a graph": (
        lambda: edit(lambda m: m.update(format_version=99)),
        "tiny.onnx",
        {},
        "refused: .*format 99.*upgrade pnen",
    ),
    "colon in the name": (lambda: shutil.copy("tiny.onnx", "a:b.onnx"), "a:b.onnx", {}, "refused: rename a:b.onnx"),
    "foreign graph": (
        lambda: change_graph(lambda m: m.ClearField("metadata_props")),
        "tiny.onnx",
        {},
        "refused: .*export it first",
    ),
    "truncated graph": (cut("tiny.onnx", 1000), "tiny.onnx", {}, "refused: tiny.onnx is truncated"),
    "empty graph": (cut("tiny.onnx", 0), "tiny.onnx", {}, "refused: tiny.onnx is empty"),
    "truncated variant": (
        cut("tiny.fused.onnx", 1000),
        "tiny.json",
        {"backend": "cpu"},
        "runs tiny.kernels.onnx, fallback: None",
    ),
    "missing variants": (
        remove("tiny.*.onnx"),
        "tiny.json",
        {"backend": "cpu"},
        "runs tiny.onnx, .*tiny.fused.onnx does not exist",
    ),
    "missing variants, strict": (
        remove("tiny.*.onnx"),
        "tiny.json",
        {"backend": "cpu", "strict": True},
        "refused: .*does not exist.*strict mode",
    ),
    "no graphs": (remove("*.onnx"), "tiny.json", {}, "refused: cannot run tiny: .*tiny.onnx does not exist"),
    "failed gate": (
        judge(status="failed"),
        "tiny.json",
        {"backend": "cpu"},
        "runs tiny.onnx, .*failed the accuracy gate",
    ),
    "failed simulation": (
        judge(min_psnr=50, simulated_psnr=49.9),
        "tiny.json",
        {"backend": "cpu"},
        "runs tiny.onnx, fallback: None",
    ),
    "only failed variants": (
        judge(status="failed"),
        "tiny.json",
        {"precision": "fp16"},
        "refused: .*failed the accuracy gate",
    ),
    "unknown back end": (
        lambda: edit(lambda m: [v.update(backend="tpu") for v in m["variants"]]),
        "tiny.json",
        {},
        "refused: .*no back end 'tpu'",
    ),
    "later format": (
        lambda: edit(lambda m: m.update(format_version=99)),
        "tiny.json",
        {},
        "refused: .*format 99.*upgrade pnen",
    ),
    "file elsewhere": (
        lambda: edit(lambda m: m["portable"].update(name="../tiny.onnx")),
        "tiny.json",
        {},
        "refused: .*own folder",
    ),
    "byte-order mark": (resave("utf-8-sig"), "tiny.json", {}, "runs .* None"),
    "utf-16": (resave("utf-16"), "tiny.json", {}, "refused: tiny.json is not in UTF-8"),
    "checkpoint": (None, "tiny.pt", {}, "refused: tiny.pt holds PyTorch weights; export it first"),
    "other file": (lambda: Path("notes.txt").touch(), "notes.txt", {}, "refused: notes.txt is not an export"),
    "packed": (packed(), "pnen.json", {}, "runs pnen.kernels.onnx, fallback: None"),
    "packed graph alone": (packed(remove("*.json")), "pnen.fp16.onnx", {}, "runs pnen.fp16.onnx, fallback: None"),
    "packed graph without its weights": (
        packed(remove("pnen.[jp]*")),
        "pnen.onnx",
        {},
        "refused: .*pnen.pt does not exist; the graphs keep",
    ),
    "packed, with damaged weights": (
        packed(cut("pnen.pt", 1000)),
        "pnen.json",
        {},
        "refused: .*pnen.pt is stale or damaged",
    ),
    "missing manifest": (None, "other.json", {}, "refused: cannot read other.json"),
}


@pytest.mark.parametrize("case", CASES)
def test_what_runs_and_the_reason_that_is_given(programs, export_copy, case):
    prepare, model, options, expected = CASES[case]
    if prepare:
        prepare()
    result = programs.drive(model, **options)
    said = f"refused: {result.error}" if result.status else f"runs {result.file}, fallback: {result.fallback}"
    assert re.search(expected, said), said
    assert (result.status == ARGUMENT) == (case == "unknown choice")


def test_the_caller_can_ask_what_runs_and_why(programs, kinds):
    result = programs.drive(kinds["sr"])
    assert (result.name, result.task, result.attention, result.channels, result.scale) == ("sr", "sr", "window", 3, 3)
    assert "the export has no fp32 plan" in result.skipped and result.fallback is None


def test_a_truncated_manifest_and_a_folder_are_refused(programs, export_copy):
    cut("tiny.json", 300)()
    Path("folder.onnx").mkdir()
    for model, words in (("tiny.json", "truncated"), ("folder.onnx", "not a file"), ("l7", "nor a shipped model")):
        result = programs.drive(model)
        assert result.status == MODEL and words in result.error


@pytest.mark.parametrize(
    ("library", "status", "words"),
    [
        ("", UNAVAILABLE, "onnxruntime is not installed"),
        ("/no/such/libonnxruntime.so", BACKEND, "onnxruntime does not load: /no/such"),
        ("libm.so.6", BACKEND, "libm.so.6 is not onnxruntime"),
    ],
)
def test_a_missing_onnxruntime_is_explained(programs, exported, library, status, words):
    result = Programs(programs.folder, library).drive(exported / "tiny.json")
    assert result.status == status and words in result.error


def test_both_onnxruntime_packages_at_once_are_refused(programs, exported, tmp_path):
    for name in ("onnxruntime-1.24.0.dist-info", "onnxruntime_gpu-1.24.0.dist-info", "onnxruntime/capi"):
        (tmp_path / name).mkdir(parents=True)
    library = shutil.copy(next(Path(programs.env["PNEN_ONNXRUNTIME"]).glob("libonnxruntime.so*")), tmp_path / name)
    assert "both installed" in Programs(programs.folder, library).drive(exported / "tiny.json").error


# Graphs that load, and then fail in a chosen way.
BODIES = {
    "halve": "half = Constant <value_float = 0.5> ()  output = Mul(input, half)",
    "nan": "zero = Sub(input, input)  output = Div(zero, zero)",
    "overflow": "big = Exp(input)  output = Exp(big)",
    "wrong_size": "output = Concat <axis = 3> (input, input)",
    # Asks for a petabyte when the input has more than 2,000 samples.
    "greedy": """
        size = Size(input)  limit = Constant <value_int = 2000> ()  over = Greater(size, limit)
        huge = Constant <value_ints = [281474976710656]> ()  one = Constant <value_ints = [1]> ()
        shape = Where(over, huge, one)  zeros = ConstantOfShape(shape)  zero = ReduceSum <keepdims = 0> (zeros)
        output = Add(input, zero)""",
}


def chain(folder, *names, attention="none"):
    """An export whose variants are these graphs."""
    variants = []
    for name in names:
        text = f"g (float[1,1,H,W] input) => (float[1,1,Y,X] output) {{ {BODIES[name]} }}"
        model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {text}')
        onnx.save(model, path := folder / f"{name}.onnx")
        variants.append(Variant("cpu", "fp32", File.of(path), 4))
    manifest = Manifest(ModelSpec("pairs", 1, 1, attention, 4, 4), variants[-1].graph, tuple(variants))
    (folder / "chain.json").write_text(manifest.to_json())
    return folder / "chain.json"


@pytest.mark.parametrize("release", ["programs", "oldest"])
def test_a_variant_that_fails_on_an_image_hands_over_to_the_next(request, release, tmp_path):
    programs, image = request.getfixturevalue(release), noise(5, 6)
    result = programs.drive(model := chain(tmp_path, "nan", "wrong_size", "halve"), image)
    np.testing.assert_array_equal(result.image, image / 2)
    assert result.file == "halve.onnx"
    assert result.fallback.startswith("cpu fp32 (nan.onnx): the output has NaN or infinite values; cpu fp32 (wrong_")
    strict = programs.drive(model, image, strict=True)
    assert (strict.status, strict.file) == (BACKEND, "nan.onnx") and "strict mode" in strict.error


def test_floats_far_outside_the_range_are_the_callers_fault(programs, tmp_path):
    result = programs.drive(chain(tmp_path, "overflow", "halve"), np.full((2, 2), 255, np.float32))
    assert (result.status, result.file, result.fallback) == (ARGUMENT, "overflow.onnx", None)
    assert "got values up to 255" in result.error


def test_running_out_of_memory_halves_the_tiles_unless_attention_is_global(unsanitized, tmp_path):
    image = noise(70, 90)
    result = unsanitized.drive(chain(tmp_path, "greedy"), image, strict=True)
    assert result.tiles > 3
    np.testing.assert_allclose(result.image, image, atol=1e-6)
    assert unsanitized.drive(chain(tmp_path, "greedy", attention="global"), image).status == MEMORY


def test_a_graph_that_onnxruntime_refuses_is_passed_over(programs, tmp_path):
    manifest = read_manifest(model := chain(tmp_path, "nan", "halve"))
    (tmp_path / "nan.onnx").write_bytes((tmp_path / "nan.onnx").read_bytes()[:40])
    broken = replace(manifest.variants[0], graph=File.of(tmp_path / "nan.onnx"))
    model.write_text(replace(manifest, variants=(broken, manifest.variants[1])).to_json())
    result = programs.drive(model)
    assert result.file == "halve.onnx" and result.fallback.startswith("nan.onnx does not load: ")


def test_a_named_precision_gives_the_reason_of_each_variant(programs, export_copy):
    edit(lambda m: [v["check"].update(status="failed") for v in m["variants"]])
    error = programs.drive("tiny.json", precision="bf16").error
    assert "cpu bf16" in error and "openvino bf16" in error
