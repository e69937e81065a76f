"""runtime/c/os on Linux. `make test-windows` runs system.c too."""

from machines import every_machine, lay_out

from pnen_runtime.hardware import cpu_name, usable_cores


def test_the_promises_hold_and_the_machine_is_the_one_that_python_sees(programs, tmp_path):
    assert programs("system", tmp_path / "new").decode().splitlines() == [str(usable_cores()), cpu_name()]


@every_machine
def test_cores_are_physical_and_within_every_quota(programs, tmp_path, monkeypatch, files, allowed, cores):
    monkeypatch.chdir(lay_out(tmp_path, files))
    assert int(programs("internals", "cores", stdin=" ".join(map(str, allowed)).encode())) == cores
