"""Run as root, SVT-AV1 makes its threads and the one that opens it real-time, which starves the machine."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def keeping_priority() -> Iterator[None]:
    """Threads that become real-time within it get the scheduling that the calling thread had."""
    if sys.platform != "linux":
        yield
        return
    scheduling, before = (os.sched_getscheduler(0), os.sched_getparam(0)), _real_time_threads()
    try:
        yield
    finally:
        for thread in _real_time_threads() - before:
            with suppress(OSError):
                os.sched_setscheduler(thread, *scheduling)


def _real_time_threads() -> set[int]:
    found = set()
    with suppress(OSError):
        for thread in map(int, os.listdir("/proc/self/task")):  # noqa: PTH208
            with suppress(OSError):  # it has ended
                if sys.platform == "linux" and os.sched_getscheduler(thread) == os.SCHED_FIFO:
                    found.add(thread)
    return found
