"""Putting a set of files in place only once all of them are written and checked."""

import itertools
import logging
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pnen_runtime.atomic import atomic_write, copy_permissions
from pnen_runtime.cli.stopping import STOP_SIGNALS
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.graph_header import METADATA_KEY
from pnen_runtime.exports.manifest import File, Manifest, read_manifest

from . import protobuf as pb

log = logging.getLogger("pnen")

ASIDE = ".pnen"


class Stage:
    """A hidden folder inside the destination, so that moving a file out of it is a rename."""

    def __init__(self, folder: Path, destination: Path, name: str) -> None:
        self.folder, self.destination, self.name = folder, destination, name
        self._manifest_name = f"{name}.json"
        self._earlier: set[File] = set()
        self._listed: set[str] = {self._manifest_name}
        if (destination / self._manifest_name).exists():
            try:
                earlier = read_manifest(destination / self._manifest_name)
                self._earlier = replace(earlier, weights=None).files()  # a checkpoint is never ours to remove
                self._listed.update(file.name for file in earlier.files())
            except PnenError as error:
                raise PnenError(f"{error}; it will not be replaced, so move it away or choose another -o") from error

    def free_name(self, suffix: str) -> str:
        """NAME and `suffix`, with `.pnen` between them as often as it takes to replace no file of someone else's."""
        names = (f"{self.name}{ASIDE * times}{suffix}" for times in itertools.count())
        return next(name for name in names if not self._is_foreign(name))

    def _is_foreign(self, name: str) -> bool:
        """A graph says whose it is. Any other file, or a damaged graph, is ours if the earlier manifest lists it."""
        if not (path := self.destination / name).is_file():
            return False
        if path.suffix == ".onnx":
            with suppress(OSError, ValueError):
                entries = [pb.entry(x) for number, x in pb.strings(path.read_bytes()) if number == pb.MODEL_METADATA]
                if path.stat().st_size:
                    return METADATA_KEY.encode() not in dict(entries)
        return name not in self._listed

    def write(self, name: str, content: bytes) -> File:
        try:
            with atomic_write(self.folder / name) as file:
                file.write(content)
        except PnenError as error:
            raise PnenError(
                f"cannot write {self.destination / name}: {first_line(error.__cause__ or error)}"
            ) from error
        return File.of(self.folder / name)

    def publish(self, manifest: Manifest) -> None:
        """Move the manifest's files in, the manifest last. If that fails, the earlier files return."""
        self.write(self._manifest_name, manifest.to_json().encode())
        # The portable graph goes first: should power fail now, it is whole and runs alone.
        names = list(dict.fromkeys([manifest.portable.name, *sorted(file.name for file in manifest.files())]))
        if foreign := next(filter(self._is_foreign, names), None):
            raise PnenError(
                f"{self.destination / foreign} is no part of an export, so it will not be replaced: choose another -o"
            )
        backups = Path(tempfile.mkdtemp(dir=self.folder))
        moved: list[str] = []
        with _signals_held():
            try:
                for name in [*names, self._manifest_name]:
                    if (self.destination / name).exists():
                        _link_or_copy(self.destination / name, backups / name)
                        copy_permissions(self.destination / name, self.folder / name)
                for name in [*names, self._manifest_name]:
                    (self.folder / name).replace(self.destination / name)
                    moved.append(name)
            except OSError as error:
                for done in moved:
                    if (backups / done).exists():
                        (backups / done).replace(self.destination / done)
                    else:
                        (self.destination / done).unlink()
                raise PnenError(f"cannot write {self.destination / name}: {first_line(error)}") from error
        for file in sorted(self._earlier, key=lambda file: file.name):
            path = self.destination / file.name
            if file.name not in names and path.is_file() and File.of(path) == file:
                path.unlink()  # left there, it would pass for a part of the new export
                log.info("removed %s, which belonged to the earlier export", path)


@contextmanager
def stage(destination: Path, name: str) -> Iterator[Stage]:
    try:
        destination.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix=".pnen-", suffix=".partial", dir=destination)
    except OSError as error:
        raise PnenError(f"cannot write to the folder {destination}: {first_line(error)}") from error
    with folder:
        yield Stage(Path(folder.name), destination, name)


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has links
        shutil.copy2(source, target)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Deliver a signal to stop after the block."""
    held: list[int] = []
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, _: held.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
