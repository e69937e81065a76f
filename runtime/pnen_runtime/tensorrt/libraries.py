"""TensorRT and TensorRT-RTX, which have one API but cannot load each other's plans."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import OutOfMemory, PnenError, Unavailable, first_line
from .gpu import numbers

_OUT_OF_MEMORY = ("cuda error: 2.", "out of memory", "outofmemory")  # Polygraphy's words, then TensorRT's


@dataclass(frozen=True)
class Product:
    title: str
    module: str
    extra: str
    oldest: str


PRODUCTS = {
    "tensorrt": Product("TensorRT", "tensorrt", "gpu", "10.8"),
    "rtx": Product("TensorRT-RTX", "tensorrt_rtx", "rtx", "1.7"),
}
"""By the name of the builder."""


class Library:
    """A product's module, and its logger: TensorRT keeps the first one that a process gives it."""

    def __init__(self, product: Product, trt: Any) -> None:
        self.product, self.trt, self.version = product, trt, trt.__version__
        self._listeners: dict[object, tuple[list[str], list[str]]] = {}
        listeners, severities = self._listeners, trt.ILogger.Severity

        class Logger(trt.ILogger):
            def __init__(self) -> None:
                trt.ILogger.__init__(self)

            def log(self, severity: Any, message: str) -> None:
                for errors, notes in list(listeners.values()):
                    if severity in (severities.ERROR, severities.INTERNAL_ERROR):
                        errors.append(" ".join(message.split()))
                    elif severity != severities.VERBOSE:
                        notes.append(message)

        self.logger = Logger()

    def __str__(self) -> str:
        return f"{self.product.title} {self.version}"

    @property
    def cuda_major(self) -> int | None:
        """Of the CUDA that it was built with. Only a wheel tells."""
        for wheel in Path(self.trt.__file__).parents[1].glob(f"{self.product.module}_cu*_libs-*.dist-info"):
            if found := re.search(r"_cu(\d+)_", wheel.name):
                return int(found[1])
        return None

    @contextmanager
    def explained(self, failure: str) -> Iterator[list[str]]:
        """Turn an exception into a PnenError with the reason that TensorRT gave its logger. Yields its other notes."""
        errors, notes = self._listeners.setdefault(key := object(), ([], []))
        try:
            yield notes
        except Exception as error:
            if any(sign in " ".join([*errors, str(error)]).lower() for sign in _OUT_OF_MEMORY):
                raise OutOfMemory(f"{failure}: out of GPU memory") from error
            raise PnenError(f"{failure}: {first_line(RuntimeError(errors[0]) if errors else error)}") from error
        finally:
            del self._listeners[key]


def succeeded(result: Any) -> Any:
    """TensorRT reports a failure as None or False."""
    if result is None or result is False:
        raise RuntimeError("TensorRT gave no reason")
    return result


@cache
def library(builder: str) -> Library:
    if (product := PRODUCTS.get(builder)) is None:
        raise PnenError(f"this pnen knows no builder {builder!r}: upgrade pnen")
    try:
        trt = import_module(product.module)
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == product.module:
            missing = f"{product.title} is not installed: install pnen with the extra [{product.extra}]"
            raise Unavailable(missing) from error
        raise PnenError(f"{product.title} does not load: {first_line(error)}") from error
    if numbers(trt.__version__) < numbers(product.oldest):
        raise PnenError(f"{product.title} {trt.__version__} is too old: {product.oldest} or later is needed")
    return Library(product, trt)


@contextmanager
def quiet_polygraphy() -> Iterator[None]:
    """It logs to stdout, which may be a picture."""
    from polygraphy.logger import G_LOGGER

    with G_LOGGER.verbosity(G_LOGGER.CRITICAL + 1):
        yield


def load_cuda_runtime(major: int | None = None) -> None:
    """Polygraphy knows where NVIDIA's CUDA 12 wheel puts the library, but not where later ones do.

    `major` keeps out the runtime of another CUDA, which torch may have brought and the driver may not support.
    """
    variable, pattern = (
        ("PATH", "bin/*/cudart64_*.dll") if sys.platform == "win32" else ("LD_LIBRARY_PATH", "lib/libcudart.so*")
    )
    version = major or "[0-9]*"
    wheels = [str(found.parent) for site in sys.path for found in Path(site).glob(f"nvidia/cu{version}/{pattern}")]
    before = os.environ.get(variable)
    os.environ[variable] = os.pathsep.join([before or "", *wheels])  # only Polygraphy's search reads it now
    try:
        with quiet_polygraphy():
            import_module("polygraphy.cuda").wrapper()
    except Exception as error:
        raise PnenError(f"the CUDA runtime does not load: {first_line(error)}") from error
    finally:
        if before is None:
            del os.environ[variable]
        else:
            os.environ[variable] = before
