"""Compiling a training kernel for this CPU, on first use."""

import ctypes
import logging
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from pnen_runtime import native
from pnen_runtime.errors import first_line

log = logging.getLogger("pnen")

FLAGS = ["-O3", "-march=native", "-mtune=generic", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
HEADERS = native.FOLDER / "kernels"


@cache
def compiled(name: str, bf16: bool = False) -> ctypes.CDLL | None:
    """`name`.c, with the headers that it shares with libpnen; None if it cannot be built."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name(f"{name}.c"), Path(folder, f"{name}.so")
        flags = ["-DBF16_PRODUCTS"] if bf16 else []
        command = [os.environ.get("CC", "cc"), *FLAGS, *flags, f"-I{HEADERS}", str(source), "-o", str(library)]
        try:
            subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(str(library))
        except (OSError, subprocess.CalledProcessError) as error:
            log.info("a C compiler with OpenMP would make training faster (%s)", first_line(error))
            return None
