"""The parsers, the tile planner and the handling of plans. None of this runs TensorRT."""

import copy
import hashlib
import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from c.programs import run

from pnen_runtime import PnenError
from pnen_runtime.backends.gpu import Gpu, check_cuda
from pnen_runtime.backends.session import onnxruntime
from pnen_runtime.backends.tensorrt import check_plan
from pnen_runtime.exports.manifest import File, Plan, read_manifest
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.exports.weights import with_weights
from pnen_runtime.running.tiling import evened, plan_tiles

PLAN = Plan(File("tiny.plan", "0"), "fp16", 512, "10.13.2", "L4", "8.9")


@pytest.fixture
def manifest(exported):
    full = read_manifest(exported / "tiny.json")
    return replace(full, variants=full.variants[:2], plan=PLAN, about={}, weights=File("tiny.pt", "0"))


def test_tiles_are_those_that_python_plans(programs):
    rng, questions, expected = random.Random(0), [], []
    for _ in range(300):
        align = rng.choice([1, 2, 16, 48])
        spec = ModelSpec("l0", 3, 1, "window", align, align * rng.randint(1, 4))
        height, width = (rng.randint(1, spec.context * rng.choice([2, 8, 30])) for _ in range(2))
        pixels, side = rng.randint(1, height * width), rng.choice([0, rng.randint(1, width)])
        questions.append(f"{height} {width} {align} {spec.context} {pixels} {side}\n")
        grid = plan_tiles(height, width, spec, pixels, side)
        for spans in (*grid, *(evened(axis, align) for axis in grid)):
            ranges = [[(part.start, part.stop - part.start) for part in (span.read, span.write)] for span in spans]
            expected.append(
                [n for (read, write), s in zip(ranges, spans, strict=True) for n in (*read, *write, s.fade)]
            )
    answers = programs("internals", "tiles", stdin="".join(questions).encode()).splitlines()
    assert [list(map(int, line.split())) for line in answers] == expected


def test_hashes_are_right_at_every_length_of_padding(programs, tmp_path):
    (path := tmp_path / "content").write_bytes(content := random.Random(0).randbytes(200))
    expected = [hashlib.sha256(content[:size]).hexdigest() for size in range(201)]
    assert programs("internals", "hashes", path).decode().split() == expected


def spoiled(content):
    """Copies of a JSON object with one value, at any depth, left out or replaced."""
    for key in content if isinstance(content, dict) else range(len(content)):
        others = [None, True, 0, -1, 7, 10**30, 60.5, float("inf"), "", "passed", "a/b", "a\0", [], {}]
        nested = spoiled(content[key]) if isinstance(content[key], dict | list) else []
        for value in (..., *others, *nested):
            changed = copy.copy(content)
            changed.pop(key) if value is ... else changed.__setitem__(key, value)
            yield changed


def test_manifests_are_accepted_and_refused_as_in_python(programs, manifest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = manifest.to_json()
    texts = [json.dumps(content) for content in spoiled(json.loads(whole))]
    texts += [whole[:size] for size in range(0, len(whole), 13)] + [whole + "x", "[" * 100_000]
    expected = []
    for index, text in enumerate(texts):
        (path := Path(str(index))).write_text(text)
        try:
            trusted = [int(variant.check.trusted) for variant in read_manifest(path).variants]
            expected.append(" ".join(map(str, ["accepted", len(trusted), *trusted])))
        except PnenError:
            expected.append("refused")
    answers = programs("internals", "manifest", *range(len(texts))).decode().splitlines()
    verdicts = ["refused" if line.startswith("refused") else line for line in answers]
    assert [text for text, ours, theirs in zip(texts, verdicts, expected, strict=True) if ours != theirs] == []


def test_mutated_files_do_no_harm(programs, manifest, exported, tmp_path):
    graph = onnx.load(exported / "tiny.onnx")
    graph.ClearField("graph")  # so that the mutations fall on what libpnen reads
    seeds = [graph.SerializeToString(), *(manifest.to_json().encode(encoding) for encoding in ("utf-8", "utf-16"))]
    for seed in seeds:
        (path := tmp_path / "seed").write_bytes(seed)
        assert 0 < int(programs("fuzz", 3000, path)) < 3000


@pytest.mark.parametrize("compatible", [{}, {"hardware_compatible": True}, {"version_compatible": True}])
def test_plans_are_matched_to_a_machine_as_in_python(programs, manifest, tmp_path, compatible):
    plan, questions, expected = replace(PLAN, **compatible), "", []
    for version, number in (("10.13.2", 101302), ("10.9.0", 100900), ("11.0.1", 110001)):
        for capability in ("8.9", "7.5", "12.0"):
            questions += f"{number} {capability.replace('.', ' ')}\n"
            try:
                expected.append(check_plan(plan, version, Gpu("Here", capability)) or "fits")
            except PnenError as error:
                expected.append(str(error))
    (path := tmp_path / "tiny.json").write_text(replace(manifest, plan=plan).to_json())
    assert programs("internals", "manifest", path, stdin=questions.encode()).decode().splitlines()[1:] == expected


@pytest.mark.parametrize(("cuda", "tensorrt"), [(12, 10), (13, 11), (14, 10), (None, None)])
def test_drivers_are_matched_to_the_providers_as_in_python(programs, tmp_path, monkeypatch, cuda, tensorrt):
    monkeypatch.chdir(tmp_path)
    if cuda:  # the names as a provider's table of needed libraries has them
        Path("libonnxruntime_providers_tensorrt.so").write_text(f"\0libnvinfer.so.{tensorrt}\0libcudart.so.{cuda}")
    questions, expected = "", []
    for driver, number in (("11.8", 11080), ("12.4", 12040), ("13.1", 13010)):
        for capability in ("6.1", "7.5", "12.0"):
            questions += f"{number} {capability.replace('.', ' ')}\n"
            try:
                expected.append(check_cuda("it", cuda, Gpu("Here", capability, driver)) or "fits")
            except PnenError as error:
                expected.append(str(error))
    *answers, eleven = programs("internals", "drivers", stdin=questions.encode()).decode().splitlines()
    assert answers == expected
    assert "links to TensorRT 10, and this is 11.0.1" in eleven if tensorrt == 10 else eleven == "fits"


@pytest.mark.parametrize(("linked", "loaded"), [(12, "cufft"), (13, "cu13"), (None, "cu13")])
def test_only_the_libraries_of_onnxruntimes_cuda_are_preloaded(programs, tmp_path, monkeypatch, linked, loaded):
    monkeypatch.chdir(tmp_path)
    for folder, name in (("cufft", "libcufft.so.11"), ("cu13", "libcufft.so.12"), ("cudnn", "libcudnn.so.9")):
        (library := Path("nvidia", folder, "lib", name)).parent.mkdir(parents=True)
        code = f'int puts(const char *); __attribute__((constructor)) static void say(void) {{ puts("{folder}"); }}'
        run("cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library, stdin=code.encode())
    (capi := Path("onnxruntime", "capi")).mkdir(parents=True)
    if linked:
        (capi / "libonnxruntime_providers_tensorrt.so").write_text(f"\0libcudart.so.{linked}\0")
    Path("nvidia_cudnn_cu13-9.29.0.40.dist-info").mkdir()
    assert programs("internals", "preload").decode().split() == [loaded, "cudnn"]
    Path("nvidia_cudnn_cu12-9.10.2.21.dist-info").mkdir()
    assert b"both installed" in programs("internals", "preload")


def test_the_wrapper_of_a_plan_is_a_model_that_only_lacks_its_provider(programs, tmp_path):
    (path := tmp_path / "content").write_bytes(content := random.Random(0).randbytes(70_000))
    model = onnx.load_from_string(wrapper := programs("internals", "wrap", path))
    onnx.checker.check_model(model)
    (node,) = model.graph.node
    assert (node.domain, node.op_type, node.input, node.output) == ("com.microsoft", "EPContext", ["input"], ["output"])
    attributes = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
    assert attributes == {"embed_mode": 1, "ep_cache_context": content}
    with pytest.raises(Exception, match=r"NOT_IMPLEMENTED.*EPContext"):  # it got past the operator's schema
        onnxruntime().InferenceSession(wrapper, providers=["CPUExecutionProvider"])


@pytest.fixture
def packed(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "formats" / "v2", tmp_path / "packed"))


def unpacked_in_c(programs, model, weights):
    Path("pnen.onnx").write_bytes(model)
    Path("pnen.pt").write_bytes(weights)
    files = {"portable": File.of(Path("pnen.onnx")), "weights": File.of(Path("pnen.pt"))}
    Path("pnen.json").write_text(replace(read_manifest(Path("pnen.json")), **files).to_json())
    return programs("internals", "portable", "pnen.json")


def test_weights_go_back_into_a_graph_as_in_python(programs, packed):
    model, weights = Path("pnen.onnx").read_bytes(), Path("pnen.pt").read_bytes()
    assert unpacked_in_c(programs, model, weights) == with_weights(model, weights) != model


def one_tensor(offset, length):
    tensor = onnx.TensorProto(name="w/stored", data_type=onnx.TensorProto.FLOAT16, dims=[4], raw_data=b"")
    for key, value in (("offset", offset), ("length", length)):
        tensor.external_data.add(key=key, value=str(value))
    return onnx.ModelProto(graph=onnx.GraphProto(initializer=[tensor])).SerializeToString()


def test_every_fp16_number_is_widened_exactly(programs, packed):
    halves = np.arange(1 << 16, dtype="<u2").view("<f2")
    (tensor,) = onnx.load_from_string(
        unpacked_in_c(programs, one_tensor(0, 1 << 17), halves.tobytes())
    ).graph.initializer
    np.testing.assert_array_equal(np.frombuffer(tensor.raw_data, "<f4"), halves)


@pytest.mark.parametrize("place", [(2, 8), (9, 0), (-2, 2), (0, 3), ("", 2), (0, 2**64 + 2)])
def test_a_tensor_outside_the_weights_is_refused(programs, packed, place):
    assert unpacked_in_c(programs, one_tensor(*place), bytes(8)) == b"pnen.onnx does not fit the weights in pnen.pt\n"
    with pytest.raises(ValueError):
        with_weights(one_tensor(*place), bytes(8))
