"""What this machine's CPU offers. Linux tells it in files; other systems are asked through libpnen's runtime/c/os."""

import ctypes
import math
import os
import platform
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from .native import library_path


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


@cache
def _machine_library() -> ctypes.CDLL | None:
    with suppress(OSError):
        return ctypes.CDLL(str(path)) if (path := library_path("pnen_machine")) else None
    return None


@cache
def _cpu_info(*keys: str) -> list[str]:
    """The distinct values that the processors have for these keys."""
    pairs = (line.partition(":") for line in _lines(Path("/proc/cpuinfo")))
    return list(dict.fromkeys(value.strip() for key, _, value in pairs if key.strip() in keys))


def cpu_name() -> str:
    """x86 has a name. Under Linux, Arm has a maker's and a part's number, and may mix several parts."""
    if library := _machine_library():
        library.pnen_cpu_model(model := ctypes.create_string_buffer(256), ctypes.c_size_t(len(model)))
        return model.value.decode(errors="replace")
    listed = _cpu_info("model name", "CPU implementer", "CPU part")
    return " ".join(listed) or platform.processor() or platform.machine()


def cpu_has(*flags: str) -> bool:
    """Whether the CPU has any of these features, by Linux's names. False on other systems."""
    return any(not set(flags).isdisjoint(listed.split()) for listed in _cpu_info("flags", "Features"))


def cpu_has_bf16() -> bool:
    return cpu_has("avx512_bf16", "amx_bf16")


def usable_cores() -> int:
    """The threads that can compute at once: the physical cores that this process may use, within its quota."""
    if sys.platform == "linux":
        return linux_usable_cores(Path("/"), os.sched_getaffinity(0))
    library = _machine_library()
    return library.pnen_usable_cores() if library else os.cpu_count() or 1


def linux_usable_cores(root: Path, allowed: Iterable[int]) -> int:
    """The same, from the /proc and /sys under `root`. SMT siblings share arithmetic units that one thread fills."""
    siblings = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    cores = {"".join(_lines(root / siblings.format(cpu))) or cpu for cpu in allowed}
    return min([len(cores), *filter(None, map(_quota, _control_groups(root)))])


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups, and of the groups above them, whose quotas bind it too."""
    groups: dict[str, PurePosixPath] = {}  # by controller; the one group of version 2 names none
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in _lines(root / "proc/self/mountinfo"):
        fields = line.split(" ")
        top, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        if kind == "cgroup2" or (kind == "cgroup" and "cpu" in options.split(",")):
            own = groups.get("" if kind == "cgroup2" else "cpu", PurePosixPath())
            # A container mounts only the part of the tree from `top` down.
            below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
            yield from (root / mount.lstrip("/") / part for part in (below, *below.parents))


def _quota(group: Path) -> int | None:
    """In cores. Without one, version 2 says "max" and version 1 says -1."""
    limit = _lines(group / "cpu.max") or _lines(group / "cpu.cfs_quota_us") + _lines(group / "cpu.cfs_period_us")
    with suppress(ValueError):
        quota, period = map(int, " ".join(limit).split())
        return math.ceil(quota / period) if quota > 0 and period > 0 else None
    return None
