"""Threads wait without burning the CPU that others need."""

from types import SimpleNamespace

import pytest

from pnen_runtime import load, threads
from pnen_runtime.backends import session


@pytest.mark.parametrize(
    ("asked", "version", "count", "spins"),
    [(None, "1.26.0", 2, "1"), (2, "1.32.0", 2, "1"), (3, "1.32.0", 3, "0"), (None, "1.25.1", 2, "0")],
)
def test_onnxruntime_spins_only_briefly_and_on_cores_of_its_own(monkeypatch, asked, version, count, spins):
    ort, made = session.onnxruntime(), []
    real = ort.InferenceSession
    monkeypatch.setattr(ort, "InferenceSession", lambda *args, **named: made.append(args[1]) or real(*args, **named))
    monkeypatch.setattr(ort, "__version__", version)
    monkeypatch.setattr(session, "usable_cores", lambda: 2)
    load("l0-tiny", backend="cpu", threads=asked).close()
    assert made[-1].intra_op_num_threads == count
    assert made[-1].get_session_config_entry("session.intra_op.allow_spinning") == spins


def test_the_pools_of_a_command_follow_the_quota_unless_the_user_has_spoken(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    monkeypatch.setattr(threads, "os", SimpleNamespace(environ=(unset := {})))
    threads.share_the_cpu()
    assert unset["OMP_NUM_THREADS"] == "3" and "GOMP_SPINCOUNT" in unset

    monkeypatch.setattr(threads.os, "environ", chosen := {"OMP_NUM_THREADS": "8", "OMP_WAIT_POLICY": "ACTIVE"})
    threads.share_the_cpu()
    assert chosen["OMP_NUM_THREADS"] == "8" and "GOMP_SPINCOUNT" not in chosen
