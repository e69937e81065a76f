"""What the onnxruntime back ends share: the import, the session and its errors."""

import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import PnenError, first_line
from ..exports.spec import INPUT, OUTPUT
from ..exports.weights import with_weights
from ..hardware import usable_cores
from .base import OutOfMemory, Unavailable
from .gpu import numbers

_OUT_OF_MEMORY = re.compile("out of memory|failed to allocate|bad.alloc|ALLOC_FAILED", re.IGNORECASE)
_LIMITS_SPINNING = (1, 26)
"""The first onnxruntime that can."""


@cache
def onnxruntime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime as ort
    except ImportError as error:
        if error.name == "onnxruntime":
            raise Unavailable("onnxruntime is not installed: install pnen with the extra [cpu] or [gpu]") from error
        raise PnenError(f"onnxruntime does not load: {first_line(error)}") from error
    if ort.__file__ is None:  # what uninstalling one of the two packages leaves of the other
        raise PnenError("onnxruntime is half removed: uninstall it, then install onnxruntime or onnxruntime-gpu")
    site = Path(ort.__file__).parents[1]  # importlib.metadata would add 30 ms to every start
    if any(site.glob("onnxruntime-*.dist-info")) and any(site.glob("onnxruntime_gpu-*.dist-info")):
        raise PnenError(
            "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other: "
            "run `pip uninstall onnxruntime onnxruntime-gpu`, then install one of them"
        )
    ort.disable_telemetry_events()
    ort.set_default_logger_severity(4)  # errors reach us as exceptions
    return ort


def _read(path: Path) -> bytes:
    """onnxruntime is given bytes, since it takes no path that is not UTF-8."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise PnenError(f"cannot read {path}: {first_line(error)}") from error


def _whole(path: Path, weights: Path) -> bytes:
    try:
        return with_weights(_read(path), _read(weights))
    except (ValueError, TypeError) as error:
        raise PnenError(f"{path.name} does not fit the weights in {weights.name}") from error


def _set_threads(options: Any, threads: int | None) -> None:
    """Left to itself, onnxruntime sees neither affinity nor a quota, pins its threads, and has them spin at length.

    A thread that spins on a shared core keeps from it the very thread that it waits for. So ours spin just long enough
    to bridge two operators, and not at all if there are more of them than cores.
    """
    cores = usable_cores()
    options.intra_op_num_threads = threads or cores
    spins = options.intra_op_num_threads <= cores and numbers(onnxruntime().__version__) >= _LIMITS_SPINNING
    options.add_session_config_entry("session.intra_op.allow_spinning", str(int(spins)))
    options.add_session_config_entry("session.intra_op.spin_duration_us", "50")
    options.add_session_config_entry("session.force_spinning_stop", "1")  # decoding needs the cores between runs


class Session:
    """An onnxruntime session as a `Backend`. `configure` adjusts the options and returns the providers to use."""

    max_side: int | None = None

    def __init__(
        self, path: Path, threads: int | None, configure: Callable[[Any], list[Any] | None], weights: Path | None = None
    ) -> None:
        ort, graph = onnxruntime(), _whole(path, weights) if weights else _read(path)
        options = ort.SessionOptions()
        options.log_severity_level = 4
        _set_threads(options, threads)
        options.enable_mem_pattern = False  # it would keep a plan for every image size ever seen
        try:
            self.session = ort.InferenceSession(graph, options, configure(options), enable_fallback=False)
        except Exception as error:  # onnxruntime's exceptions have no common base
            raise PnenError(f"{path.name} does not load: {first_line(error)}") from error

    def run(self, batch: NDArray[Any], **others: NDArray[Any]) -> NDArray[Any]:
        try:
            return self.session.run([OUTPUT], {INPUT: batch, **others})[0]
        except Exception as error:
            exhausted = isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))
            raise OutOfMemory("out of memory") if exhausted else PnenError(first_line(error)) from error

    def close(self) -> None:
        self.session = None
