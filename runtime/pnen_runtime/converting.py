"""For the commands: a file of weights, or someone else's ONNX file, is exported once into the cache, and runs there.

The exporter runs as a command of its own, since the runtime imports neither it nor torch.
"""

import hashlib
import logging
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from .backends import probe
from .cache import cache_folder
from .errors import PnenError, first_line
from .exports import protobuf as pb
from .exports.export_files import open_export
from .exports.graph_header import Foreign
from .exports.manifest import File, read_manifest
from .version import __version__

log = logging.getLogger("pnen")

_EXPORTER = "pnen_export.cli.export"
_PREFIX = "pnen-export: "


def as_export(source: str) -> str:
    """`source` if it names an export, and else the manifest of an export of it."""
    try:
        open_export(source)
        return source
    except Foreign:
        path = Path(source)
    digest = digest_of(path)
    cached = cache_folder() / "exports" / f"{digest[:24]}-{__version__}" / f"{path.stem}.json"
    for manifest in (path.with_suffix(".json"), cached):  # the user's own export may have options, such as a range
        if _is_export_of(manifest, digest):
            log.info("%s runs as its export, %s", path, manifest)
            return str(manifest)
    log.info("exporting %s into %s; this is done once, and can take minutes", path, cached.parent)
    _export(path, cached.parent)
    return str(cached)


def digest_of(path: Path) -> str:
    """What identifies a model's file. An ONNX graph may keep its weights beside it, and not change with them."""
    try:
        digests = [File.of(file).sha256 for file in (path, *_weights_beside(path))]
    except OSError as error:
        raise PnenError(f"cannot read {error.filename or path}: {first_line(error)}") from error
    return hashlib.sha256("".join(digests).encode()).hexdigest() if digests[1:] else digests[0]


def _weights_beside(path: Path) -> list[Path]:
    if path.suffix.lower() != ".onnx":
        return []
    messages: list[Any] = [path.read_bytes()]
    try:
        for wanted in (pb.MODEL_GRAPH, pb.GRAPH_INITIALIZER, pb.TENSOR_EXTERNAL):
            messages = [value for message in messages for number, value in pb.strings(message) if number == wanted]
        names = {os.fsdecode(value) for key, value in map(pb.entry, messages) if key == b"location"}
    except ValueError:  # the exporter says what is wrong with it
        return []
    return [file for name in sorted(names) if (file := path.parent / name).is_file()]


def _is_export_of(manifest: Path, digest: str) -> bool:
    with suppress(PnenError):
        found = read_manifest(manifest)
        return found.about.get("checkpoint_sha256") == digest and bool(found.portable.verified(manifest.parent))
    return False


def _export(path: Path, folder: Path) -> None:
    flags = ["--builder", "none"]
    with suppress(PnenError):
        probe("cuda")
        flags = ["--fp16"]
    # -P keeps a file in the working folder from passing for a module.
    command = [sys.executable, "-P", "-m", _EXPORTER, "--ckpt", str(path.absolute()), "-o", str(folder), *flags]
    with subprocess.Popen(  # our own stdin and stdout may carry pictures
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, errors="replace"
    ) as exporter:
        try:
            last = ""
            for line in exporter.stderr or ():
                last = line.strip().removeprefix(_PREFIX)
                if line.startswith(_PREFIX) and not last.startswith("error: "):
                    log.warning("%s", last)
        except BaseException:
            exporter.terminate()
            raise
    if exporter.returncode:
        raise PnenError(last.removeprefix("error: ") or f"exporting {path} ended with status {exporter.returncode}")
