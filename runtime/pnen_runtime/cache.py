"""Where results that can be computed again are kept."""

import os
import sys
from pathlib import Path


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
