"""Finding the images of a folder, and the target that belongs to each."""

import logging
import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from pnen_runtime.errors import PnenError
from pnen_runtime.images import find_images, formats

from .tasks import Task

log = logging.getLogger("pnen")

Source = tuple[Path, Path | None]


def list_images(folder: Path) -> list[Path]:
    """The images in and below `folder`; there is at least one."""
    if not folder.is_dir():
        raise PnenError(f"{folder} is not a folder" if folder.exists() else f"there is no folder {folder}")
    if not (paths := find_images(folder, recursive=True)):
        raise PnenError(f"{folder} holds no images")
    return paths


def list_sources(task: Task, folder: Path, targets: Path | None = None) -> list[Source]:
    """Each input file, with its target file when the task is `pairs`."""
    if not task.kind.reads_targets:
        return [(path, None) for path in list_images(folder)]
    if targets is None:
        if not (folder / "input").is_dir():
            raise PnenError(
                f"task pairs needs {folder / 'input'} and {folder / 'target'}, or --targets DIR; for single images, "
                "name another --task"
            )
        folder, targets = folder / "input", folder / "target"
    inputs, outputs = _by_name(folder), _by_name(targets)
    if not inputs.keys() & outputs.keys():
        inputs, outputs = _without_marks(inputs, outputs)
    if lone := sorted(str((inputs | outputs)[name]) for name in inputs.keys() ^ outputs.keys()):
        more = f" and {len(lone) - 5} more" if len(lone) > 5 else ""
        raise PnenError(f"inputs and targets pair up by name, and these have no partner: {', '.join(lone[:5])}{more}")
    return [(path, outputs[name]) for name, path in inputs.items()]


def _by_name(folder: Path) -> dict[Path, Path]:
    found: dict[Path, Path] = {}
    usual = {path: formats.of_file(path) in formats.USUAL for path in list_images(folder)}
    for path in sorted(usual, key=lambda path: not usual[path]):
        twin = found.setdefault(path.relative_to(folder).with_suffix(""), path)
        if twin != path and usual[twin] == usual[path]:
            raise PnenError(f"{twin} and {path} have the same name, so they cannot be paired")
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _without_marks(inputs: dict[Path, Path], outputs: dict[Path, Path]) -> tuple[dict[Path, Path], dict[Path, Path]]:
    """Both by what is left of their names without a mark that all of one side share, as in 0001x2 or noisy_0001."""
    for at_start in (False, True):
        ours, theirs = _unmarked(inputs, at_start), _unmarked(outputs, at_start)
        if (len(ours), len(theirs)) == (len(inputs), len(outputs)) and (shared := sorted(ours.keys() & theirs.keys())):
            example = ours[shared[0]].name, theirs[shared[0]].name
            log.warning("pairing files by the part of their names that varies, such as %s with %s", *example)
            return ours, theirs
    return inputs, outputs


def _unmarked(files: dict[Path, Path], at_start: bool) -> dict[Path, Path]:
    words = {name: re.findall(r"\d+|[^\W\d_]+|.", name.name) for name in files}  # a number is never split
    end = _shared_words(each[:0:-1] for each in words.values())
    words = {name: each[: len(each) - end] for name, each in words.items()}
    start = _shared_words(each[:-1] for each in words.values()) if at_start else 0
    return {name.parent / "".join(each[start:]): files[name] for name, each in words.items()}


def _shared_words(names: Iterable[list[str]]) -> int:
    """How many words all of them start with."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False))))
