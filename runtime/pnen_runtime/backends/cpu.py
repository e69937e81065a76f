"""onnxruntime on the CPU, with its own operators or with libpnen's."""

import ctypes
from pathlib import Path
from typing import Any

from ..errors import PnenError, first_line
from ..exports.manifest import Manifest, Variant
from ..hardware import cpu_name, usable_cores
from ..native import ops_library_path
from .base import Backend, Unavailable
from .session import Session, onnxruntime

KERNELS_ABSENT = -1
"""As in runtime/c/kernels/operators.h."""


def probe() -> str:
    return f"onnxruntime {onnxruntime().__version__} on {cpu_name()}"


def _ask(function: str, *arguments: Any) -> int:
    if (library := ops_library_path()) is None:
        raise Unavailable("libpnen was not built; with a C compiler present, installing pnen builds it")
    try:
        return getattr(ctypes.CDLL(str(library)), function)(*arguments)
    except (OSError, AttributeError) as error:
        raise PnenError(f"{library.name} does not load; install pnen again: {first_line(error)}") from error


def must_race() -> bool:
    """Whether nobody has timed libpnen's operators on this kind of CPU, and the user has not chosen a path."""
    return bool(_ask("pnen_ops_must_race"))


def probe_kernels(precision: str = "fp32") -> str:
    """The instruction set that libpnen's operators use here."""
    state = _ask("pnen_ops_probe", ctypes.c_bool(precision == "bf16"), ctypes.byref(answer := ctypes.c_char_p()))
    text = (answer.value or b"").decode()
    if state:
        raise Unavailable(text) if state == KERNELS_ABSENT else PnenError(text)
    return text


def add_kernels(options: Any, precision: str = "fp32") -> None:
    """Register them with onnxruntime's SessionOptions, whose threads have been set."""
    options.add_session_config_entry("pnen.precision", precision)
    options.add_session_config_entry("pnen.threads", str(options.intra_op_num_threads or usable_cores()))
    options.register_custom_ops_library(str(ops_library_path()))


def open_backend(variant: Variant, manifest: Manifest, folder: Path, threads: int | None) -> Backend:
    probe()
    if variant.kernels:
        probe_kernels(variant.precision)

    def configure(options: Any) -> list[Any]:
        if variant.kernels:
            add_kernels(options, variant.precision)
        return ["CPUExecutionProvider"]

    return Session(variant.graph.verified(folder), threads, configure, manifest.verified_weights(folder))
