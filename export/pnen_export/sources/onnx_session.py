"""Running a graph that is in memory, on onnxruntime's CPU provider."""

import os
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray
from onnx import ModelProto

from pnen_runtime.errors import PnenError, Unavailable, first_line
from pnen_runtime.hardware import usable_cores
from pnen_runtime.native import ops_library_path

Outputs = Callable[[NDArray[Any]], list[NDArray[Any]]]
"""All of a graph's, from its one input."""


def onnxruntime() -> Any:
    """Its Python package, which the runtime does without."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime as ort
    except ImportError as error:
        if error.name == "onnxruntime":
            raise Unavailable("onnxruntime is not installed: install pnen with the extra [cpu] or [gpu]") from error
        raise PnenError(f"onnxruntime does not load: {first_line(error)}") from error
    ort.set_default_logger_severity(4)  # errors reach us as exceptions
    return ort


def add_kernels(options: Any, precision: str = "fp32") -> None:
    """Register libpnen's operators with onnxruntime's SessionOptions, whose threads have been set."""
    options.add_session_config_entry("pnen.precision", precision)
    options.add_session_config_entry("pnen.threads", str(options.intra_op_num_threads or usable_cores()))
    options.register_custom_ops_library(str(ops_library_path()))


def open_session(model: ModelProto, name: str, literally: bool = False, kernels: bool = False) -> Outputs:
    """`literally` runs every node as it is written, in its order."""
    ort = onnxruntime()
    options = ort.SessionOptions()
    options.log_severity_level, options.enable_mem_pattern = 4, False
    options.intra_op_num_threads = usable_cores()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # PyTorch runs in between
    if kernels:
        add_kernels(options)
    if literally:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.execution_order = ort.ExecutionOrder.PRIORITY_BASED
    try:
        session = ort.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's exceptions have no common base
        raise PnenError(f"onnxruntime cannot load {name}: {first_line(error)}") from error
    image = model.graph.input[0].name

    def run(batch: NDArray[Any]) -> list[NDArray[Any]]:
        try:
            return session.run(None, {image: batch})
        except Exception as error:
            raise PnenError(first_line(error)) from error

    return run
