"""Running a graph that is in memory, on onnxruntime's CPU provider."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray
from onnx import ModelProto

from pnen_runtime.backends.session import onnxruntime
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.hardware import usable_cores

Outputs = Callable[[NDArray[Any]], list[NDArray[Any]]]
"""All of a graph's, from its one input."""


def open_session(model: ModelProto, name: str, literally: bool = False) -> Outputs:
    """`literally` runs every node as it is written, in its order."""
    ort = onnxruntime()
    options = ort.SessionOptions()
    options.log_severity_level, options.enable_mem_pattern = 4, False
    options.intra_op_num_threads = usable_cores()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # PyTorch runs in between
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
