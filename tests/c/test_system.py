"""runtime/c/os on Linux. `make test-windows` runs system.c too."""

import pytest
from machines import every_machine, lay_out, version_2

from pnen_runtime.hardware import cpu_name, usable_cores


def test_the_promises_hold_and_the_machine_is_the_one_that_python_sees(programs, tmp_path):
    assert programs("system", tmp_path / "new").decode().splitlines() == [str(usable_cores()), cpu_name()]


@every_machine
def test_cores_are_physical_and_within_every_quota(programs, tmp_path, monkeypatch, files, allowed, cores):
    monkeypatch.chdir(lay_out(tmp_path, files))
    assert int(programs("internals", "cores", stdin=" ".join(map(str, allowed)).encode())) == cores


@pytest.mark.parametrize(
    ("files", "mebibytes"),
    [
        ({}, 8000),
        ({"memory.max": "max", "memory.current": 1 << 20}, 8000),
        (
            {"memory.max": 900 << 20, "memory.current": 500 << 20, "memory.stat": f"anon 1\ninactive_file {100 << 20}"},
            500,
        ),
        ({"memory.max": 900 << 20, "memory.current": 901 << 20}, 0),
    ],
)
def test_free_memory_is_within_the_containers_limit(programs, tmp_path, monkeypatch, files, mebibytes):
    limits = {f"sys/fs/cgroup/a/{name}": f"{text}\n" for name, text in files.items()}
    machine = version_2("/a/b") | {"proc/meminfo": "MemFree:  1 kB\nMemAvailable:   8192000 kB\n"}
    monkeypatch.chdir(lay_out(tmp_path, machine | limits))
    assert int(programs("internals", "memory")) == mebibytes << 20
