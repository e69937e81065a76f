"""What goes wrong with a machine's GPU libraries, shown with doubles. None of this is a test of TensorRT or CUDA."""

import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from pnen_export.checking import gate
from pnen_export.cli.export import main as export
from pnen_export.cli.info import main as info
from pnen_export.plans import PlanOptions, compiler
from pnen_runtime import PnenError
from pnen_runtime.errors import OutOfMemory
from pnen_runtime.tensorrt.gpu import Gpu


@pytest.mark.parametrize(
    ("backend", "error"),
    [("cuda", PnenError("libcudnn.so.9 is missing")), ("tensorrt", OutOfMemory("the GPU is full"))],
)
def test_a_gpu_that_fails_at_its_first_run_loses_no_export(export_copy, monkeypatch, capsys, backend, error):
    real, broken = gate.open_variant, MagicMock(max_side=None, **{"run.side_effect": error})
    monkeypatch.setattr(gate, "open_variant", lambda v, *rest: broken if v.backend == backend else real(v, *rest))
    monkeypatch.setattr(gate, "probe", lambda name: name)
    assert export(["--from", "tiny.json", "--builder", "none"]) == 0
    assert f"not validated: {error}" in capsys.readouterr().out


def test_info_does_not_pass_off_the_exporting_machines_lacks_as_ours(capsys):
    assert info(["denoise"]) == 0
    rows = [row for row in capsys.readouterr().out.splitlines() if "not validated:" in row]
    assert rows and all(row.endswith("the machine that exported it") for row in rows)


def test_only_a_timing_cache_that_the_user_named_can_stop_a_build(tmp_path, monkeypatch):
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "find_gpu", lambda: Gpu("L4", "8.9"))
    (stale := tmp_path / "tensorrt" / "10.16-L4.cache").parent.mkdir()
    config, maker = MagicMock(), MagicMock(**{"build_serialized_network.return_value": b"built"})
    config.create_timing_cache = lambda stored: SimpleNamespace(stored=stored, serialize=lambda: b"fresh")
    config.set_timing_cache = lambda timings, ignore_mismatch: timings.stored != b"stale"
    stale.write_bytes(b"stale")
    with pytest.raises(PnenError, match="timing cache"):
        compiler._build_on_this_gpu(
            SimpleNamespace(version="10.16"), maker, None, config, PlanOptions(timing_cache=stale)
        )
    assert compiler._build_on_this_gpu(SimpleNamespace(version="10.16"), maker, None, config, PlanOptions()) == b"built"
    assert Path(stale).read_bytes() == b"fresh"


def test_the_lean_runtimes_wheel_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt_lean_libs", None)
    with pytest.raises(PnenError, match=r"pip install tensorrt-lean-cu13-libs==10\.16"):
        compiler.load_lean_runtime(SimpleNamespace(cuda_major=13, version="10.16"))
