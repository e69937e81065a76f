"""The parsers, the tile planner and the handling of plans. None of this runs TensorRT."""

import copy
import hashlib
import itertools
import json
import random
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from c.programs import run, vulkan_showing

from pnen_export.package.weights import with_weights
from pnen_export.sources.onnx_session import onnxruntime
from pnen_runtime import PnenError
from pnen_runtime.exports.manifest import File, Plan, read_manifest
from pnen_runtime.exports.spec import ModelSpec

PLAN = Plan(File("tiny.plan", "0"), "fp16", 512, "10.13.2.6", "L4", "8.9")


@pytest.fixture
def manifest(exported):
    full = read_manifest(exported / "tiny.json")
    return replace(full, variants=full.variants[:2], plan=PLAN, about={}, weights=File("tiny.pt", "0"))


def test_tiles_are_aligned_have_their_context_and_keep_to_the_limits(programs):
    rng, questions = random.Random(0), []
    for _ in range(300):
        align = rng.choice([2, 16, 48])
        context = align // 2 * rng.randint(1, 8)
        height, width = (rng.randint(1, context * rng.choice([2, 8, 30])) for _ in range(2))
        questions.append(
            (height, width, align, context, rng.randint(1, height * width), rng.choice([0, rng.randint(1, width)]))
        )
    said = programs("internals", "tiles", stdin=" ".join(map(str, itertools.chain(*questions))).encode()).splitlines()
    axes = [np.array(line.split(), int).reshape(-1, 5).T for line in said]
    for index, (height, width, align, context, pixels, side) in enumerate(questions):
        rows, cols, *evened = axes[4 * index : 4 * index + 4]
        longest = np.array([rows[1].max(), cols[1].max()])
        least = ModelSpec("", 1, 1, "none", align, context).smallest_side
        assert (longest + -longest % align).prod() <= max(pixels, least**2)
        assert longest.max() <= max(side or 10**9, least)
        for (start, size, written, count, fade), even, length in zip(
            (rows, cols), evened, (height, width), strict=True
        ):
            assert (written[0], written[-1] + count[-1]) == (0, length) and not (start % align).any()
            assert np.array_equal((written + count)[:-1], (written + fade)[1:])
            borders = (written + fade // 2)[1:]
            assert np.array_equal(start[1:], borders - context)
            assert np.array_equal((start + size)[:-1], borders + context) and start[-1] + size[-1] == length
            assert len(set(even[1])) == 1 and not (even[0] % align).any() and (even[0] <= start).all()
            assert (start + size <= even[0] + even[1]).all() and (even[0] + even[1] <= length).all()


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
    seeds = [graph.SerializeToString(), *(manifest.to_json().encode(encoding) for encoding in ("utf-8", "utf-8-sig"))]
    for seed in seeds:
        (path := tmp_path / "seed").write_bytes(seed)
        assert 0 < int(programs("fuzz", 3000, path)) < 3000


RTX = {"builder": "rtx", "gpu": "RTX cards", "compute_capability": "8.0 8.6 8.9 12.0", "hardware_compatible": True}


@pytest.mark.parametrize(
    ("built", "machine", "refusal"),
    [
        ({}, "10.13.2.6 8 9", None),
        ({}, "10.13.2 8 9", None),
        ({}, "10.13.2.7 8 9", "TensorRT 10.13.2.6, and this is 10.13.2.7"),
        ({}, "11.0.0.1 8 9", "TensorRT 10.13.2.6, and this is 11.0.0.1"),
        ({}, "10.13.2 9 0", "built for L4"),
        ({"version_compatible": True}, "11.0.0.1 8 9", None),
        ({"version_compatible": True}, "10.9.0.1 8 9", "this is 10.9"),
        ({"hardware_compatible": True}, "10.13.2 12 0", None),
        ({"hardware_compatible": True}, "10.13.2 7 5", "built for L4"),
        (RTX, "10.13.2.6 8 6", None),
        (RTX, "10.13.2.6 12 1", None),
        (RTX, "10.13.2.6 9 0", "built for RTX cards"),
        (RTX, "1.8.0.1 8 6", "built with TensorRT-RTX"),
    ],
)
def test_a_plan_is_checked_against_a_machine(programs, manifest, tmp_path, built, machine, refusal):
    (path := tmp_path / "tiny.json").write_text(replace(manifest, plan=replace(PLAN, **built)).to_json())
    said = programs("internals", "manifest", path, stdin=machine.encode()).decode().splitlines()[1]
    assert re.search(f"{refusal}.*pnen-export --from tiny.json" if refusal else "^fits$", said)


@pytest.mark.parametrize(
    ("cuda", "tensorrt", "machine", "refusal"),
    [
        (13, 11, "13020 8 9", None),
        (12, 10, "12040 6 0", None),
        (12, 10, "11080 7 5", "needs NVIDIA driver 525 or later, and this one stops at CUDA 11.8: update it$"),
        (13, 11, "12040 8 9", "needs NVIDIA driver 580 or later, and this one stops at CUDA 12.4.*CUDA 12 packages"),
        (13, 10, "13000 7 0", r"needs a Turing GPU or later, and this is Here \(7.0\).*CUDA 12"),
        (14, 10, "13010 12 0", "needs a later NVIDIA driver"),
        (None, None, "11080 8 9", None),
    ],
)
def test_a_driver_or_gpu_that_is_too_old_is_named(programs, tmp_path, monkeypatch, cuda, tensorrt, machine, refusal):
    monkeypatch.chdir(tmp_path)
    if cuda:  # the names as a provider's table of needed libraries has them
        Path("libonnxruntime_providers_tensorrt.so").write_text(f"\0libnvinfer.so.{tensorrt}\0libcudart.so.{cuda}")
    said, eleven = programs("internals", "drivers", stdin=machine.encode()).decode().splitlines()
    assert re.search(refusal or "^fits$", said)
    assert "links to TensorRT 10, and this is 11.0.1" in eleven if tensorrt == 10 else eleven == "fits"


@pytest.mark.parametrize(
    ("devices", "expected"),
    [
        ([(4, "software", 1 << 27), (1, "integrated", 1 << 30), (2, "discrete", 1 << 31)], f"discrete 0 {1 << 30}"),
        ([(4, "software", 1 << 27)], f"software 1 {1 << 27}"),
    ],
)
def test_the_best_gpu_is_named_and_the_least_sets_the_longest_tile(programs, tmp_path, monkeypatch, devices, expected):
    monkeypatch.setitem(programs.env, "LD_LIBRARY_PATH", str(vulkan_showing(devices, tmp_path)))
    adapter, *sides = programs("internals", "adapter", stdin=b"1 77 900").decode().splitlines()
    assert adapter == expected
    for side, each in zip(map(int, sides), (1, 77, 900), strict=True):
        assert side % 128 == 0 and side**2 * each <= int(expected.split()[2]) < (side + 128) ** 2 * each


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
