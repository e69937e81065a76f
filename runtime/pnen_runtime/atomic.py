"""Files that appear whole or not at all."""

import os
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import PnenError, first_line

_ACCESS_LIST = "system.posix_acl_access"
_partial_files: set[Path] = set()


@contextmanager
def atomic_write(path: Path, scratch: Path | None = None) -> Iterator[BinaryIO]:
    """Write to a hidden file beside `path`, or in `scratch`, and give it that name once it is complete and on disk.

    A file that is replaced hands on its permissions. The stream can also seek and read.
    """
    partial = (scratch or path.parent) / f".pnen-{secrets.token_hex(6)}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replaces = path.is_file()
        first_mode = 0o600 if replaces else 0o666  # no one else may open what is to be private
        _partial_files.add(partial)
        try:
            with open(partial, "x+b", opener=lambda name, flags: os.open(name, flags, first_mode)) as file:
                if replaces:
                    copy_permissions(path, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
        finally:
            _remove(partial)
    except OSError as error:
        raise PnenError(f"cannot write {path}: {first_line(error)}") from error


def remove_partial_files() -> None:
    """For a process that is about to end without waiting for its threads."""
    for partial in list(_partial_files):
        with suppress(OSError):
            _remove(partial)


def _remove(partial: Path) -> None:
    if sys.platform == "win32":  # which deletes no file that is read-only
        with suppress(OSError):
            partial.chmod(0o600)
    partial.unlink(missing_ok=True)
    _partial_files.discard(partial)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while another program has either file open, as a virus scanner does for a moment."""
    for pause in (0.02, 0.1, 0.3, 1) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


def copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode, group, owner and access list of `old`, as far as this user and file system allow."""
    try:
        status = old.stat()
    except OSError:
        return
    if hasattr(os, "getxattr"):
        with suppress(OSError):  # where there is a list, the mode's group bits are only its upper bound
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode) & 0o777)
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
