import os
import pwd
from pathlib import Path

import pytest

from pnen_runtime import PnenError
from pnen_runtime.atomic import atomic_write
from pnen_runtime.cache import cache_folder, trim_cache


@pytest.mark.parametrize("home", [None, "gone"])
def test_a_user_without_a_home_gets_a_cache_that_holds_nothing(home, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in ("PNEN_CACHE", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    if home:
        monkeypatch.setenv("HOME", str(tmp_path / home))
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    with pytest.raises(PnenError), atomic_write(cache_folder() / "entry"):
        pass
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder() == tmp_path / ".cache" / "pnen"


def test_the_entries_used_longest_ago_go_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("PNEN_CACHE", str(cache := tmp_path))
    names = ["exports/" + "a" * 32 + "/m.onnx", "targets/l0-" + "b" * 32, "tensorrt/" + "c" * 32, "exports/mine.txt"]
    for age, name in zip((3, 2, 1, 9), names, strict=True):
        (cache / name).parent.mkdir(parents=True, exist_ok=True)
        (cache / name).write_bytes(bytes(900_000))
        os.utime(cache.joinpath(*Path(name).parts[:2]), (1e9 - age, 1e9 - age))
    monkeypatch.setenv("PNEN_CACHE_MIB", "1")
    trim_cache()
    assert [(cache / name).exists() for name in names] == [False, False, True, True]
