import pytest


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """An empty working directory, and seeded weights."""
    import torch

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
