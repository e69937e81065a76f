"""Settings for the thread pools of torch and NumPy, which read them from the environment as they are imported."""

import os

from .hardware import usable_cores


def share_the_cpu() -> None:
    """For a command to call before it imports either. What the user has set stays.

    Their pools see no container's quota, and wait for work by spinning for milliseconds. On a busy machine, that keeps
    from its core the very thread that is waited for. Some tens of microseconds still bridge two operators.
    """
    os.environ.setdefault("OMP_NUM_THREADS", str(usable_cores()))
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "17")  # 2¹⁷ cycles
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")  # GCC's OpenMP, on Linux
        os.environ.setdefault("KMP_BLOCKTIME", "0")  # Intel's and LLVM's, on Windows and macOS
