"""Where results that can be computed again are kept."""

import os
import re
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

USUAL_MIB = 4096
_ENTRY = re.compile(r"[0-9a-f]{24}")
"""An entry has a hash in its name. Nothing else is ever removed, since `$PNEN_CACHE` may be a folder in other use."""
_ROOMS = ("exports", "races", "ranges", "targets", "tensorrt")
_STARTED = time.time() - 2  # file systems round their times


def cache_folder() -> Path:
    """`$PNEN_CACHE`, or `pnen` in the user's cache folder. It is safe to delete.

    Callers must work without it: it may be read-only, and a user without a home gets a path that cannot exist.
    """
    if chosen := os.environ.get("PNEN_CACHE"):
        return Path(chosen)
    if shared := os.environ.get("XDG_CACHE_HOME"):
        return Path(shared) / "pnen"
    if sys.platform == "win32" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local) / "pnen"
    caches = "Library/Caches" if sys.platform == "darwin" else ".cache"
    home = os.path.expanduser("~")  # noqa: PTH111  (pathlib raises for a uid that has no entry in /etc/passwd)
    return Path(home, caches, "pnen") if os.path.isdir(home) and home != "~" else Path(os.devnull, "pnen")  # noqa: PTH112


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


def trim_cache() -> None:
    """Remove the entries that were used longest ago, down to `$PNEN_CACHE_MIB`. Those of this run stay."""
    limit = int(text) if (text := os.environ.get("PNEN_CACHE_MIB", "")).isdecimal() else USUAL_MIB
    entries = []
    for entry in (path for room in _ROOMS for path in _listed(cache_folder() / room) if _ENTRY.search(path.name)):
        with suppress(OSError):  # another run may be removing it
            size = sum(file.lstat().st_size for file in (entry, *_listed(entry)))
            entries.append((entry.lstat().st_mtime, size, entry))
    total = sum(size for _, size, _ in entries)
    for used, size, entry in sorted(entries):
        if total <= limit << 20 or used >= _STARTED:
            break
        remove_entry(entry)
        total -= size


def remove_entry(entry: Path) -> None:
    shutil.rmtree(entry, ignore_errors=True)
    with suppress(OSError):
        entry.unlink()


def _listed(folder: Path) -> list[Path]:
    with suppress(OSError):
        return list(folder.iterdir())
    return []
