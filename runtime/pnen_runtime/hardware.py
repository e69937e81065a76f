"""What this machine's CPU offers."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from . import libpnen

usable_cores = libpnen.usable_cores
"""The threads that can compute at once: the physical cores that this process may use, within its container's quota."""

cpu_has_bf16 = libpnen.cpu_has_bf16


def cpu_name() -> str:
    libpnen.cpu_model(model := libpnen.Text())
    return model.value.decode(errors="replace")


@cache
def cpu_has(*flags: str) -> bool:
    """Whether the CPU has any of these features, by Linux's names. False on other systems."""
    with suppress(OSError):
        return not set(flags).isdisjoint(Path("/proc/cpuinfo").read_text().split())
    return False
