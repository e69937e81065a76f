import warnings

import pytest

pytest.importorskip("av", reason="needs the extra [video]")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, capfd):
    """FFmpeg and its encoders must print nothing there, and PyAV give no warning."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error"):
        yield
    assert capfd.readouterr() == ("", "")
