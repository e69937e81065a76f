from machines import every_machine, lay_out

from pnen_runtime.hardware import linux_usable_cores


@every_machine
def test_cores_are_physical_and_within_every_quota(tmp_path, files, allowed, cores):
    assert linux_usable_cores(lay_out(tmp_path, files), allowed) == cores
