"""Graphs on OpenVINO's own package, as a back end that is handed to libpnen. Unlike its plugin, it serves any CPU."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .errors import OutOfMemory, PnenError, Unavailable, first_line
from .hosting import heed_cancelling

PATIENCE_MS = 40
"""How long a run may go on after Ctrl-C or `cancel`, before it is told to end."""


@cache
def _started() -> tuple[Any, int]:
    """Its core, and the process that has the threads of that."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]  # it then uses a stub that sends nothing
    try:
        import openvino
    except ImportError as error:
        raise PnenError(f"OpenVINO does not load: {first_line(error)}") from error
    return openvino.Core(), os.getpid()


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "bad_alloc" in str(error) or "to allocate" in str(error):
            raise OutOfMemory("out of memory") from error
        cause = str(error).strip().splitlines() or [""]  # the places that it passed through come first
        raise PnenError(f"{what}: {first_line(RuntimeError(cause[-1]))}") from error


def compiled(graph: bytes, precision: str, threads: int, shape: tuple[int, ...] | None = None) -> Any:
    """A request that runs the graph: at any size, or a little faster at one `shape`."""
    core, process = _started()
    if process != os.getpid():
        raise Unavailable("OpenVINO cannot serve a process that was forked after it was used")
    config = {  # left to itself, it picks BF16 wherever the CPU has it, and pins its threads
        "INFERENCE_PRECISION_HINT": "bf16" if precision == "bf16" else "f32",
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_CPU_PINNING": False,
    }
    with _explained("OpenVINO cannot load the graph"):
        model = core.read_model(graph)
        if shape:
            model.reshape(list(shape))
        return core.compile_model(model, "CPU", config).create_infer_request()


class GraphRunner:
    max_side = None

    def __init__(self, graph: bytes, precision: str, threads: int) -> None:
        self._compile = partial(compiled, graph, precision, threads)
        self._request = self._compile()

    def run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        # A run that ends early leaves some nodes at its shape, and later results would be wrong.
        request, self._request = self._request or self._compile(), None
        with _explained("OpenVINO failed"):
            request.start_async([batch], share_inputs=True)
            try:
                while not request.wait_for(PATIENCE_MS):
                    heed_cancelling()
            except BaseException:
                with suppress(RuntimeError):  # it must let go of `batch` first
                    request.cancel()
                    request.wait()
                raise
        if (found := request.get_output_tensor().data).shape != result.shape:
            raise PnenError(f"its output is {found.shape}, and the manifest promises {result.shape}")
        result[...], self._request = found, request

    def close(self) -> None:
        self._request = None


def open_graph(job: libpnen.HostJob) -> GraphRunner:
    return GraphRunner(ctypes.string_at(job.content, job.size), job.precision.decode(), job.threads)
