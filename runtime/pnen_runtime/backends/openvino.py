"""OpenVINO on the CPU, through its onnxruntime plugin or the provider built into onnxruntime-openvino."""

import json
from pathlib import Path
from typing import Any

from ..errors import PnenError
from ..exports.manifest import Manifest, Variant
from ..hardware import cpu_has, cpu_has_bf16, cpu_name, usable_cores
from .base import Backend, Unavailable
from .plugins import plugin_devices
from .session import Session, onnxruntime

PROVIDER = "OpenVINOExecutionProvider"


def device() -> Any:
    """The plugin's CPU device, or None where the provider is built in."""
    if "OPENVINO" in onnxruntime().get_device():
        return None
    for found in plugin_devices("openvino", PROVIDER):
        if found.ep_metadata.get("ov_device") == "CPU":
            return found
    raise Unavailable("the OpenVINO plugin offers no device for this CPU; it serves Intel's")


def probe() -> str:
    device()
    return f"OpenVINO on {cpu_name()}, {'with' if cpu_has_bf16() else 'without'} BF16"


def open_graph(path: Path, precision: str, threads: int | None, weights: Path | None = None) -> Session:
    cpu = device()
    config = {
        # Left to itself, OpenVINO picks BF16 wherever the CPU has it.
        "INFERENCE_PRECISION_HINT": "bf16" if precision == "bf16" else "f32",
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": str(threads or usable_cores()),
        "ENABLE_CPU_PINNING": "NO",  # a pinned thread cannot leave a core that another program is using
    }

    settings = {"load_config": json.dumps({"CPU": config})}

    def configure(options: Any) -> list[Any] | None:
        options.graph_optimization_level = onnxruntime().GraphOptimizationLevel.ORT_DISABLE_ALL  # OpenVINO does its own
        if cpu is None:
            return [(PROVIDER, {"device_type": "CPU", **settings})]
        options.add_provider_for_devices([cpu], settings)
        return None

    backend = Session(path, 1, configure, weights)  # one thread, so that two pools do not spin against each other
    if PROVIDER not in backend.session.get_providers():
        raise PnenError("onnxruntime cannot start OpenVINO")
    return backend


def open_backend(variant: Variant, manifest: Manifest, folder: Path, threads: int | None) -> Backend:
    if variant.precision == "bf16" and not cpu_has_bf16():
        raise Unavailable("this CPU has no BF16")
    if variant.precision == "int8" and not cpu_has("avx512_vnni", "avx_vnni"):
        raise Unavailable("this CPU has no VNNI, and without it OpenVINO's INT8 products overflow")
    if variant.precision == "int8" and cpu_has("amx_tile"):  # openvinotoolkit/openvino#37577
        raise Unavailable("this CPU has AMX, where OpenVINO's INT8 gives wrong results or crashes")
    probe()
    return open_graph(variant.graph.verified(folder), variant.precision, threads, manifest.verified_weights(folder))
