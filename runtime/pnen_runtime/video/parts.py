"""The work on a clip that survives a stop, in one folder beside its output.

A part is the packets of some 250 frames. Until it is whole, a slow model's results are kept one by one, without loss.
"""

import hashlib
import io
import json
import shutil
import struct
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import IO

import av
import numpy as np

from ..atomic import atomic_write
from ..frame import Frame
from ..pixels.sizing import planes_of
from ..version import __version__
from .encoding import Coded
from .frames import Pixels
from .recipe import Recipe

PATIENCE = 6.0
"""The seconds of work that are not worth keeping."""

_PACKET = struct.Struct("<qqq?II")
_KINDS = (".part", ".frame", ".partial")


@dataclass
class Summary:
    """Of a part, or of a whole clip."""

    size: tuple[int, int] = (0, 0)
    """The output's width and height."""
    frames: int = 0
    seconds: float = 0
    """The time in the model."""
    notices: tuple[str, ...] = ()
    """What the output does not hold of the input."""


def folder_for(output: Path) -> Path:
    name = f"{output.name}.parts"
    return output.with_name(name if len(name.encode(errors="replace")) <= 255 else f"{output.name[:60]}.parts")


def remove_parts(output: Path) -> None:
    """Only what a run can have put there."""
    with suppress(OSError):
        for path in (folder := folder_for(output)).iterdir():
            if path.suffix in _KINDS:
                path.unlink()
        folder.rmdir()


class Parts:
    """Files are named by all that decides their content, so those of another run are never taken.

    Nothing appears on disk in the first `patience` seconds.
    """

    def __init__(self, source: Path, output: Path, recipe: Recipe, patience: float) -> None:
        self.folder, self._source, self.output, self._recipe = folder_for(output), source, output, recipe
        self._patience, self._opened, self._lock = patience, time.monotonic(), threading.Lock()
        self._unnamed: dict[int, IO[bytes]] = {}

    @cached_property
    def key(self) -> str:
        with self._source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(repr((self._recipe, self.output.suffix.lower(), __version__, av.__version__)).encode())
        return digest.hexdigest()[:16]

    def _part(self, number: int) -> Path:
        return self.folder / f"{self.key}-{number:05d}.part"

    def _frame(self, stamp: int) -> Path:
        return self.folder / f"{self.key}-{stamp}.frame"

    def found(self) -> tuple[list[Path], list[Path]]:
        """The files of this run, and those of others."""
        paths = [path for path in self.folder.glob("*") if path.suffix in _KINDS[:2]]
        return [p for p in paths if p.name.startswith(self.key)], [p for p in paths if not p.name.startswith(self.key)]

    def kept_frames(self) -> set[int]:
        paths = (path for path in self.found()[0] if path.suffix == ".frame")
        return {int(path.stem.partition("-")[2]) for path in paths}

    def keep_frame(self, stamp: int, pixels: Pixels) -> None:
        import imagecodecs

        buffer = io.BytesIO()
        for plane in planes_of(pixels):
            np.save(buffer, np.concatenate([plane[:1], np.diff(plane, axis=0)]))
        with atomic_write(self._frame(stamp)) as file:
            file.write(imagecodecs.zstd_encode(buffer.getvalue(), 1))

    def frame(self, stamp: int, source: Pixels) -> Pixels | None:
        """The result of `source`, or None if the file is gone or damaged."""
        import imagecodecs

        with suppress(OSError, ValueError, EOFError, imagecodecs.ZstdError):
            buffer = io.BytesIO(imagecodecs.zstd_decode(self._frame(stamp).read_bytes()))
            for plane in (planes := [np.load(buffer) for _ in planes_of(source)]):
                for above, row in pairwise(plane):
                    row += above
            return replace(source, planes=planes) if isinstance(source, Frame) else planes[0]
        return None

    def drop_frames(self, stamps: set[int]) -> None:
        for stamp in stamps:
            self._frame(stamp).unlink(missing_ok=True)

    def new_part(self) -> "PartFile":
        self.output.parent.mkdir(parents=True, exist_ok=True)
        return PartFile(tempfile.TemporaryFile(dir=self.output.parent))

    def add(self, number: int, part: "PartFile", summary: Summary, at_once: bool) -> None:
        with self._lock:
            part.end(summary)
            self._unnamed[number] = part.file
        self.settle(at_once)

    def settle(self, at_once: bool = False) -> None:
        """Give the finished parts their names, if the run has lasted long enough."""
        with self._lock:
            while self._unnamed and (at_once or time.monotonic() - self._opened >= self._patience):
                number = min(self._unnamed)
                with self._unnamed.pop(number) as part, atomic_write(self._part(number)) as file:
                    part.seek(0)
                    shutil.copyfileobj(part, file)

    def summary(self, number: int) -> Summary | None:
        """None for a part that is not there, or not whole."""
        if number in self._unnamed or self.folder.is_dir():
            with suppress(OSError, ValueError, KeyError), self._open(number) as file:
                return _summary_of(file)[0]
        return None

    def packets(self, number: int) -> Iterator[Coded]:
        with self._open(number) as file:
            end = _summary_of(file)[1]
            file.seek(0)
            while file.tell() < end:
                *fields, length, alpha = _PACKET.unpack(file.read(_PACKET.size))
                yield Coded._make((*fields, file.read(length), file.read(alpha)))

    def _open(self, number: int) -> IO[bytes]:
        if number in self._unnamed:
            return open(self._unnamed[number].fileno(), "rb", closefd=False)
        return self._part(number).open("rb")

    def close(self) -> None:
        while self._unnamed:
            self._unnamed.popitem()[1].close()


class PartFile:
    """Packets, then the summary as JSON, then where that begins."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def write(self, packet: Coded) -> None:
        self.file.writelines([_PACKET.pack(*packet[:4], len(packet.data), len(packet.alpha)), *packet[4:]])

    def end(self, summary: Summary) -> None:
        self.file.write(json.dumps(asdict(summary)).encode() + self.file.tell().to_bytes(8))
        self.file.flush()


def _summary_of(file: IO[bytes]) -> tuple[Summary, int]:
    """And where the packets end."""
    last = file.seek(-8, io.SEEK_END)
    if (end := int.from_bytes(file.read())) > last:
        raise ValueError("it is cut short")
    file.seek(end)
    fields = json.loads(file.read(last - end))
    return Summary(tuple(fields["size"]), fields["frames"], fields["seconds"], tuple(fields["notices"])), end
