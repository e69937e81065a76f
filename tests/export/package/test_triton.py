"""What the config sets for CUDA, and states for a plan. No server runs it."""

from dataclasses import replace
from pathlib import Path

from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from pnen_export.package.triton import config_text, write_repository
from pnen_runtime.exports.manifest import File, Plan, read_manifest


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
