"""Graphs on OpenVINO's own package, as a back end that is handed to libpnen. Unlike its plugin, it serves any CPU."""

import ctypes
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .errors import Cancelled, OutOfMemory, PnenError, Unavailable, first_line
from .hosting import heed_cancelling
from .pixels.metrics import psnr

PATIENCE_MS = 40
"""How long a run may go on after Ctrl-C or `cancel`, before it is told to end."""
WORTH_COMPILING = 8
"""A transformer gains a fifth at a fixed shape. That repays a compilation after so many times the first one's time."""
AGREEMENT_DB = 50
_impatient = ContextVar("impatient", default=False)


@contextmanager
def as_in_a_long_job() -> Iterator[None]:
    """For timing: what is opened meanwhile is compiled for each size after its first run."""
    token = _impatient.set(True)
    try:
        yield
    finally:
        _impatient.reset(token)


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
    """A request that runs the graph: at any size, or faster at one `shape`."""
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


def _result(request: Any, batch: NDArray[np.float32]) -> NDArray[np.float32]:
    """It lasts until the request's next run."""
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
    return request.get_output_tensor().data


class GraphRunner:
    """It takes any size. When one goes on for long, as in a clip or the tiles of a photo, it is compiled for that."""

    max_side = None

    def __init__(self, graph: bytes, precision: str, threads: int) -> None:
        self._compile, start = partial(compiled, graph, precision, threads), time.perf_counter()
        self._request = self._compile()
        self._long_enough = 0.0 if _impatient.get() else WORTH_COMPILING * (time.perf_counter() - start)
        self._shape: tuple[int, ...] = ()
        self._seconds, self._fixed = 0.0, False  # at that shape

    def run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        # A run that ends early leaves some nodes at its shape, and later results would be wrong.
        request, self._request = self._request, None
        if not request or (self._fixed and batch.shape != self._shape):
            request, self._fixed, self._shape = self._compile(), False, ()
        start = time.perf_counter()
        if (found := _result(request, batch)).shape != result.shape:
            raise PnenError(f"its output is {found.shape}, and the manifest promises {result.shape}")
        result[...] = found
        self._seconds = time.perf_counter() - start + self._seconds * (batch.shape == self._shape)
        self._shape = batch.shape
        if self._seconds > self._long_enough and not self._fixed:
            del request, found  # so that the two never hold memory at once
            request = self._fixed_for(batch, result)
        self._request = request

    def _fixed_for(self, batch: NDArray[np.float32], expected: NDArray[np.float32]) -> Any:
        """The gate has seen only the graph for any size. None, for good, unless this one agrees with that."""
        try:
            request = self._compile(batch.shape)
            self._fixed = psnr(_result(request, batch), expected) >= AGREEMENT_DB
        except Cancelled:
            raise
        except PnenError:
            pass
        self._long_enough = self._long_enough if self._fixed else math.inf
        return request if self._fixed else None

    def close(self) -> None:
        self._request = None


def open_graph(job: libpnen.HostJob) -> GraphRunner:
    return GraphRunner(ctypes.string_at(job.content, job.size), job.precision.decode(), job.threads)
