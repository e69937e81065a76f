"""One contender in a process of its own, so that memory and thread pools stay apart."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.engine import load
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.manifest import Manifest, read_manifest
from pnen_training.evaluation.authors_method import Predictor

from .field import Contender, Setup
from .peers import open_on_our_graph, open_peer

SETTLE_SECONDS = 0.1
"""Lets the last contender's threads stop spinning."""

_opened: list[Predictor] = []  # in the worker


class Runner:
    def __init__(self, contender: Contender, setup: Setup) -> None:
        self.contender = contender
        self._worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.load_seconds: float = self._ask(_load, contender, setup)

    def run(self, image: NDArray[np.float32]) -> tuple[float, NDArray[np.float32]]:
        """The seconds that it took, and the result."""
        time.sleep(SETTLE_SECONDS)
        return self._ask(_run, image)

    def peak_bytes(self) -> int | None:
        return self._ask(_peak_bytes)

    def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return self._worker.submit(function, *arguments).result()
        except Exception as error:  # each runtime has its own exceptions, and the kernel may kill one for its memory
            self.close()
            raise PnenError(f"{self.contender.name} failed: {first_line(error)}") from error

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _open(contender: Contender, setup: Setup) -> Predictor:
    manifest = read_manifest(setup.manifest)
    if contender.kind == "filter":
        return _classical(manifest, setup.threads)
    if contender.kind == "pnen":
        assert contender.variant
        with tempfile.NamedTemporaryFile("w", suffix=".json", dir=setup.manifest.parent, delete=False) as alone:
            alone.write(replace(manifest, variants=(contender.variant,)).to_json())
        return load(alone.name, threads=setup.threads, strict=True)
    if contender.kind == "graph":
        return open_on_our_graph(contender, setup, manifest.model)
    return open_peer(contender, setup, manifest.model.scale)


def _classical(manifest: Manifest, threads: int) -> Predictor:
    from scipy import fft

    from pnen_training.data.tasks import Task

    teacher = Task(manifest.model.task).teacher()

    def run(image: NDArray[np.float32]) -> NDArray[np.float32]:
        with fft.set_workers(threads):
            return teacher(image, **manifest.about["task_options"])

    return run


def _load(contender: Contender, setup: Setup) -> float:
    start = time.perf_counter()
    _opened.append(_open(contender, setup))
    return time.perf_counter() - start


def _run(image: NDArray[np.float32]) -> tuple[float, NDArray[np.float32]]:
    start = time.perf_counter()
    result = _opened[0](image)
    return time.perf_counter() - start, result


def _peak_bytes() -> int | None:
    with suppress(OSError):  # getrusage would include the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return None
