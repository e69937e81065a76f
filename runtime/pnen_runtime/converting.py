"""For the commands: a file of weights, or someone else's ONNX file, is exported once into the cache, and runs there.

The exporter runs as a command of its own, since the runtime imports neither it nor torch.
"""

import atexit
import hashlib
import logging
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from .backends import probe
from .cache import cache_folder, mark_used, remove_entry, trim_cache
from .errors import NoExport, PnenError, first_line
from .exports.finding import open_export
from .exports.manifest import File, read_manifest
from .version import __version__

log = logging.getLogger("pnen")

_EXPORTER = "pnen_export.cli.export"
_PREFIX = "pnen-export: "
_SEAL = "hashes"
"""Of every other file of an entry, so that one that is cut, changed or half copied is made again."""


def as_export(source: str, settings: Mapping[str, float] | None = None, take: str | None = None) -> str:
    """`source` if it names an export, and else the manifest of an export of it, as with `--set` and `--take`.

    One export serves all values of the same `settings`, so the caller must give them to the engine too.
    """
    try:
        open_export(source)
        return source
    except NoExport:
        path = Path(source)
    own = path.with_suffix(".json")  # it may have options, such as a range
    said: list[str] = []
    manifest = own if take is None and _is_export_of(own, path) else _cached(path, settings or {}, take, said)
    log.info("%s runs as its export, %s", path, manifest)
    if (guess := read_manifest(manifest).about.get("guess")) and guess not in said:
        log.warning("%s", guess)
    return str(manifest)


def digest_of(path: Path, weight_files: Iterable[str] = ()) -> str:
    """What identifies a model's file. An ONNX graph may keep its weights beside it, and not change with them."""
    try:
        digests = [File.of(file).sha256 for file in (path, *(path.parent / name for name in weight_files))]
    except OSError as error:
        raise PnenError(f"cannot read {error.filename or path}: {first_line(error)}") from error
    return hashlib.sha256("".join(digests).encode()).hexdigest() if digests[1:] else digests[0]


def _is_export_of(manifest: Path, path: Path) -> bool:
    with suppress(PnenError, OSError):
        found = read_manifest(manifest)
        if "weight_files" not in found.about and b"\n\x08location\x12" in path.read_bytes():
            return False  # the graph has weights beside it, and a manifest before format 4 does not say where
        digest = digest_of(path, found.about.get("weight_files", ()))
        return found.about.get("checkpoint_sha256") == digest and bool(found.portable.verified(manifest.parent))
    return False


def _cached(path: Path, settings: Mapping[str, float], take: str | None, said: list[str]) -> Path:
    """The exporter writes to a temporary folder, which serves this run if the cache cannot take it.

    `said` gains the exporter's notices, if it had to run.
    """
    flags = ["--builder", "none"]
    with suppress(PnenError):
        probe("cuda")
        flags = ["--fp16"]
    flags += [] if take is None else [f"--take={take}"]
    identity = digest_of(path), path.absolute(), flags, list(settings), __version__
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    flags += [f"--set={name}={value!r}" for name, value in settings.items()]
    entry, name = cache_folder() / "exports" / key, f"{path.stem}.json"
    if not _is_intact(entry / name, path):
        log.info("exporting %s; this is done once, and can take minutes", path)
        made = Path(tempfile.mkdtemp(prefix="pnen-"))
        atexit.register(remove_entry, made)
        said += _export(path, made, flags)
        (made / _SEAL).write_text(_seal_of(made))
        try:
            if not _is_intact(entry / name, path):  # another run may have been quicker, and be using it
                remove_entry(entry)
                shutil.copytree(made, entry.with_suffix(f".{made.name}")).rename(entry)
        except OSError as error:
            log.warning("the cache cannot keep the export of %s: %s", path, first_line(error))
            return made / name
        remove_entry(made)
    mark_used(entry)
    trim_cache()
    return entry / name


def _seal_of(folder: Path) -> str:
    return " ".join(File.of(file).sha256 for file in sorted(folder.iterdir()) if file.name != _SEAL)


def _is_intact(manifest: Path, path: Path) -> bool:
    with suppress(OSError, PnenError):
        sealed = (manifest.parent / _SEAL).read_bytes() == _seal_of(manifest.parent).encode()
        return sealed and _is_export_of(manifest, path)
    return False


def _export(path: Path, folder: Path, flags: list[str]) -> list[str]:
    said = []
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
                    said.append(last)
                    log.warning("%s", last)
        except BaseException:
            exporter.terminate()
            raise
    if exporter.returncode:
        if re.search("--(module|multiple|range)", last):  # the caller lacks these flags
            last += f". After pnen-export --ckpt {path} with those flags, this command takes that export"
        raise PnenError(last.removeprefix("error: ") or f"exporting {path} ended with status {exporter.returncode}")
    return said
