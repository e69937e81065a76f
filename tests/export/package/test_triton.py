"""What the config sets for CUDA and for a CPU, and states for a plan. No server runs it."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig, ModelInstanceGroup

from pnen_export.package.triton import config_text, write_repository
from pnen_runtime import load
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import Check, File, Plan, read_manifest


def test_the_onnx_route_has_neither_tf32_nor_an_exhaustive_search(exported):
    config = text_format.Parse(config_text("a", read_manifest(exported / "tiny.json")), ModelConfig())
    (cuda,) = config.optimization.execution_accelerators.gpu_execution_accelerator
    assert (cuda.name, dict(cuda.parameters)) == ("cuda", {"use_tf32": "0"})
    assert config.parameters["cudnn_conv_algo_search"].string_value == "1"


def test_a_plans_config_names_the_tensorrt_that_the_server_needs(exported):
    plan = Plan(File("tiny.plan", ""), "fp16", 1024, "10.16.1.11", "L4", "8.9")
    text = config_text("a", replace(read_manifest(exported / "tiny.json"), plan=plan))
    assert "TensorRT 10.16.1.11 exactly, on a GPU of compute capability 8.9" in text and "use_tf32" not in text


def test_a_config_without_those_settings_is_kept(export_copy):
    manifest = read_manifest(path := Path("tiny.json"))
    (config := Path("repo/tiny/config.pbtxt")).parent.mkdir(parents=True)
    config.write_text(earlier := config_text("tiny", manifest).partition("#")[0])
    assert write_repository(Path("repo"), path, manifest).exists() and config.read_text() == earlier


TINY = Path("tiny.json")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="Triton loads only Linux's libraries")


@on_linux
def test_a_cpu_gets_the_kernels_which_load_as_tritons_back_end_loads_them(export_copy):
    graph = write_repository(Path('a "b"'), TINY, read_manifest(TINY))
    config = text_format.Parse((graph.parents[1] / "config.pbtxt").read_text(), ModelConfig())
    assert graph.read_bytes() == TINY.with_suffix(".kernels.onnx").read_bytes()
    assert [group.kind for group in config.instance_group] == [ModelInstanceGroup.KIND_CPU]
    (options := onnxruntime.SessionOptions()).register_custom_ops_library(*config.model_operations.op_library_filename)
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    for stated, found in zip(
        (*config.input, *config.output), session.get_inputs() + session.get_outputs(), strict=True
    ):
        assert (stated.name, stated.dims[1], len(stated.dims)) == (found.name, found.shape[1], len(found.shape))
    batch = np.random.default_rng(0).random((1, 3, 37, 50), np.float32)
    expected = load(TINY, precision="fp32")(batch, axes="nchw")
    np.testing.assert_allclose(session.run(None, {"input": batch})[0], expected, atol=1e-4)


@on_linux
@pytest.mark.parametrize(("first", "other"), [("cpu", "gpu"), ("gpu", "cpu")])
def test_later_versions_are_of_the_configs_kind(export_copy, first, other):
    one, two = (write_repository(Path("repo"), TINY, read_manifest(TINY), device) for device in (first, None))
    assert one != two and one.read_bytes() == two.read_bytes()
    with pytest.raises(PnenError, match="does not fit"):
        write_repository(Path("repo"), TINY, read_manifest(TINY), other)


def test_an_export_that_was_checked_on_cuda_is_for_a_gpu(export_copy):
    manifest = read_manifest(TINY)
    checked = replace(manifest, variants=tuple(replace(each, check=Check("passed")) for each in manifest.variants))
    assert write_repository(Path("repo"), TINY, checked).read_bytes() == TINY.with_suffix(".onnx").read_bytes()
