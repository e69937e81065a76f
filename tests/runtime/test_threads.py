"""Threads wait without burning the CPU that others need."""

from types import SimpleNamespace

from pnen_runtime import threads


def test_the_pools_of_a_command_follow_the_quota_unless_the_user_has_spoken(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    monkeypatch.setattr(threads, "os", SimpleNamespace(environ=(unset := {})))
    threads.share_the_cpu()
    assert unset["OMP_NUM_THREADS"] == "3" and "GOMP_SPINCOUNT" in unset

    monkeypatch.setattr(threads.os, "environ", chosen := {"OMP_NUM_THREADS": "8", "OMP_WAIT_POLICY": "ACTIVE"})
    threads.share_the_cpu()
    assert chosen["OMP_NUM_THREADS"] == "8" and "GOMP_SPINCOUNT" not in chosen
