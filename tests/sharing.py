"""Exports and builds that take seconds are made once for a whole run, however many processes it has."""

import os
import shutil


def made_once(tmp_path_factory, name, make):
    """The folder `name`, which `make(folder)` has filled. Tests must not change it."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        make(folder := tmp_path_factory.mktemp(name))
        return folder
    from filelock import FileLock

    folder = tmp_path_factory.getbasetemp().parent / name
    with FileLock(folder.with_suffix(".lock")):
        if not (made := folder.with_suffix(".made")).exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            made.touch()
    return folder
