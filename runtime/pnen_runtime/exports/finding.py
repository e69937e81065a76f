"""From whichever file the user named to the export that it belongs to, as libpnen finds it."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from .. import libpnen

if TYPE_CHECKING:
    from .manifest import Manifest


@dataclass(frozen=True)
class Export:
    name: str
    file: Path
    """Its manifest, or an ONNX file that is on its own."""
    problem: str
    """Why a manifest that is there was not used, if so."""
    header: str
    """That of such an ONNX file."""

    @property
    def folder(self) -> Path:
        return self.file.parent

    @cached_property
    def manifest(self) -> "Manifest":
        """For an ONNX file on its own, one made up from its header."""
        from .graph_header import GraphHeader
        from .manifest import read_manifest

        return GraphHeader.parse(self.header, self.file).alone(self.file) if self.header else read_manifest(self.file)


def open_export(source: str | os.PathLike[str]) -> Export:
    """By any of its files, or a shipped name. Raises NoExport for a network that has yet to be exported."""
    libpnen.check(libpnen.find_export(os.fsencode(source), found := (libpnen.Text * 4)()))
    name, file, problem, header = (os.fsdecode(text.value) for text in found)
    return Export(name, Path(file), problem, header)
