import pytest


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """An empty working directory, and seeded weights."""
    import torch

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def few_samples(monkeypatch):
    """For tests of what surrounds the gate, which would take most of their time."""
    from pnen_calibration import samples

    every = samples.built_in
    monkeypatch.setattr(samples, "built_in", lambda *task: {x: every(*task)[x] for x in ("photo 65×49", "black")})
