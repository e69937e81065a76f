"""Finding the images of a folder, and the target that belongs to each."""

import logging
import re
from pathlib import Path

from pnen_runtime.errors import PnenError
from pnen_runtime.images import find_images, formats

from .tasks import Task

log = logging.getLogger("pnen")

Source = tuple[Path, Path | None]
Files = dict[Path, Path]
"""By the name that they pair up by."""

INPUT_WORDS = {
    "input",
    "noisy",
    "noise",
    "real",
    "lr",
    "lq",
    "low",
    "blur",
    "blurry",
    "rain",
    "rainy",
    "hazy",
    "before",
}
TARGET_WORDS = {"target", "gt", "groundtruth", "clean", "mean", "hr", "hq", "high", "sharp", "norain", "clear", "after"}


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
        folder, targets = (folder / "input", folder / "target") if (folder / "input").is_dir() else (folder, folder)
    inputs, outputs = _by_name(folder), _by_name(targets)
    if folder.samefile(targets):
        inputs, outputs = _sides_of_one_folder(inputs, folder)
    elif targets.resolve().is_relative_to(folder.resolve()):
        inputs = _outside(inputs, targets)
    elif folder.resolve().is_relative_to(targets.resolve()):
        outputs = _outside(outputs, folder)
    if inputs and outputs and not inputs.keys() & outputs.keys():
        inputs, outputs = _without_marks(inputs, outputs)
    if lone := sorted(str((inputs | outputs)[name]) for name in inputs.keys() ^ outputs.keys()):
        more = f" and {len(lone) - 5} more" if len(lone) > 5 else ""
        raise PnenError(f"inputs and targets pair up by name, and these have no partner: {', '.join(lone[:5])}{more}")
    return [(path, outputs[name]) for name, path in inputs.items()]


def _by_name(folder: Path) -> Files:
    found: Files = {}
    usual = {path: formats.of_file(path) in formats.USUAL for path in list_images(folder)}
    for path in sorted(usual, key=lambda path: not usual[path]):
        twin = found.setdefault(path.relative_to(folder).with_suffix(""), path)
        if twin != path and usual[twin] == usual[path]:
            raise PnenError(f"{twin} and {path} have the same name, so they cannot be paired")
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _outside(files: Files, folder: Path) -> Files:
    return {name: path for name, path in files.items() if not path.resolve().is_relative_to(folder.resolve())}


def _words(name: Path) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", str(name))


def _sides_of_one_folder(files: Files, folder: Path) -> tuple[Files, Files]:
    """Inputs and targets, by the words that data sets use for them in the names of files or folders."""
    words = {name: set(map(str.lower, _words(name))) for name in files}
    shared = set.intersection(*words.values())
    inputs, outputs = (
        {name: path for name, path in files.items() if words[name] & (side - shared)}
        for side in (INPUT_WORDS, TARGET_WORDS)
    )
    if not (inputs and outputs) or inputs.keys() ^ outputs.keys() != files.keys():
        raise PnenError(
            f"task pairs needs {folder / 'input'} and {folder / 'target'}, or --targets with another folder, or names "
            "that tell each file's side, such as NOISY and GT; for single images, name another --task"
        )
    return inputs, outputs


def _without_marks(inputs: Files, outputs: Files) -> tuple[Files, Files]:
    """Both by what is left of their names without a mark that all of one side share, as in 0001x2 or 01_NOISY_a."""
    ours, theirs = _unmarked(inputs), _unmarked(outputs)
    if (len(ours), len(theirs)) != (len(inputs), len(outputs)) or not (shared := sorted(ours.keys() & theirs.keys())):
        return inputs, outputs
    log.warning(
        "pairing files by the part of their names that varies, such as %s with %s", ours[shared[0]], theirs[shared[0]]
    )
    return ours, theirs


def _unmarked(files: Files) -> Files:
    """A mark is a word that every name has, or a number that every name has in one place, counted from either end."""
    names = [_words(name) for name in files]
    everywhere = {word for word in set.intersection(*map(set, names)) if not word.isdecimal()}
    shortest = min(map(len, names))
    fixed = {place for place in range(-shortest, shortest) if len({words[place] for words in names}) == 1}

    def varying(words: list[str]) -> list[str]:
        kept = [w for place, w in enumerate(words) if w not in everywhere and not {place, place - len(words)} & fixed]
        return kept or [word for word in words if word.isdecimal()][:1] or words[:1]  # a single file

    return {Path(*varying(words)): path for words, path in zip(names, files.values(), strict=True)}
