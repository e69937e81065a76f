"""`pnen-infer` from start to exit, beside the least that any user of onnxruntime pays."""

import statistics
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.errors import PnenError
from pnen_runtime.images import write_image

from .field import Setup

SIDE = 64
INFER = "import sys; from pnen_runtime.cli.infer import main; sys.exit(main())"
OPEN = """import sys, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = int(sys.argv[2])
onnxruntime.InferenceSession(sys.argv[1], options, ["CPUExecutionProvider"])"""


@dataclass(frozen=True)
class Startup:
    infer_seconds: float
    """On a small PNG, with the CPU provider."""
    open_seconds: float
    """Importing onnxruntime and opening the portable graph, without running it."""


def measure_startup(setup: Setup, image: NDArray[np.float32], rounds: int) -> Startup:
    small, threads = setup.manifest.parent / "small.png", str(setup.threads)
    write_image(small, (image[:SIDE, :SIDE].clip(0, 1) * 255).astype(np.uint8))
    infer = [INFER, str(small), "--engine", str(setup.manifest), "--backend", "cpu", "--threads", threads]
    times = [(_seconds(infer), _seconds([OPEN, str(setup.portable(False)), threads])) for _ in range(2 * rounds + 1)]
    return Startup(*(statistics.median(column) for column in zip(*times, strict=True)))


def _seconds(program: list[str]) -> float:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", *program], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise PnenError(f"timing the start-up failed: {done.stderr.strip().rpartition(chr(10))[2]}")
    return time.perf_counter() - start
