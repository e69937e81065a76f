"""OpenVINO through its own package, which unlike the onnxruntime plugin serves any x86 CPU."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pnen_runtime.tiles import Network

INSTALL = "pip install --no-deps openvino"


def is_installed() -> bool:
    return find_spec("openvino") is not None


def open_graph(path: Path, shape: tuple[int, ...], precision: str, threads: int) -> Network:
    """The graph compiled for one shape."""
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]  # OpenVINO then uses a stub that sends nothing
    import openvino

    core = openvino.Core()
    model = core.read_model(path)
    model.reshape(list(shape))
    config = {
        "INFERENCE_PRECISION_HINT": "bf16" if precision == "bf16" else "f32",
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
    }
    request = core.compile_model(model, "CPU", config).create_infer_request()
    return lambda batch: np.asarray(request.infer([batch], share_inputs=True, share_outputs=True)[0])
