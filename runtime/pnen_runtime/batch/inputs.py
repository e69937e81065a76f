"""From the files and folders that the user named to a list of image files."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ..errors import PnenError
from ..images import formats, unreadable
from ..images.finding import is_hidden, is_image, list_folder
from ..images.limits import MAX_PIXELS, TooManyPixels
from ..video.recognition import is_clip

STREAM = "-"
"""Stands for standard input or output."""

LeftOut = Callable[[Path, str], None]
"""Is called with each picture or clip that a run does not take, and why."""


@dataclass(frozen=True, slots=True)
class Input:
    path: Path
    subfolder: Path = Path()
    """Where it lies within the folder that was named."""
    named: bool = True
    """The user named the file itself."""
    problem: str | None = None


def collect_inputs(
    names: Sequence[str],
    recursive: bool = False,
    output: Path | None = None,
    videos: bool = False,
    left_out: LeftOut = lambda path, reason: None,
    max_pixels: int = MAX_PIXELS,
) -> list[Input]:
    """Each file once, in the order given. An `output` folder inside a folder of inputs is left out."""
    unique: dict[str, Input] = {}
    passed: dict[str, tuple[Path, str]] = {}
    location = Locations()

    def note(path: Path, reason: str) -> None:
        passed[location(path)] = path, reason

    for path in map(Path, names):
        is_folder = os.path.isdir(path)  # noqa: PTH112
        for found in _in_folder(path, recursive, output, videos, note, max_pixels) if is_folder else [Input(path)]:
            if (key := location(found.path)) not in unique or found.named:
                unique[key] = found
    for key, (path, reason) in passed.items():
        if key not in unique:
            left_out(path, reason)
    return list(unique.values())


def is_video(path: Path) -> bool:
    found = formats.of_file(path)
    return (found is None or found.vague) and is_clip(path)


class Locations:
    """Gives one spelling for each entry of a folder. A link to a file stays an entry of its own."""

    def __init__(self) -> None:
        self._real = cache(os.path.realpath)  # unlike `resolve`, it does not raise on a loop of links

    def __call__(self, path: Path) -> str:
        return os.path.normcase(os.path.join(self.folder(path), path.name))  # noqa: PTH118

    def folder(self, path: Path) -> str:
        """The real folder that holds `path`."""
        return self._real(os.path.dirname(path))  # noqa: PTH120


def _in_folder(
    folder: Path, recursive: bool, output: Path | None, videos: bool, left_out: LeftOut, max_pixels: int
) -> Iterator[Input]:
    problems: dict[Path, PnenError] = {}
    listed, paths = list_folder(folder, recursive, problems.__setitem__), []
    if output and Path(os.path.realpath(folder)) in (results := Path(os.path.realpath(output))).parents:
        location = Locations()
        listed = [path for path in listed if not Path(location.folder(path)).is_relative_to(results)]
    for path in listed:
        if not is_hidden(path) and os.path.isfile(path) and is_video(path):  # noqa: PTH113
            if videos:
                paths.append(path)
            else:
                left_out(path, "it is a video; --videos takes those too")
        elif not is_hidden(path) and is_image(path):
            if problem := _undecodable(path, max_pixels):
                left_out(path, problem)
            else:
                paths.append(path)
        elif reason := _why_not_taken(path):
            left_out(path, reason)
    yield from (Input(path, problem=str(error)) for path, error in problems.items())
    below = cache(lambda parent: parent.relative_to(folder))
    yield from (Input(path, below(path.parent), named=False) for path in paths)
    if not paths and not problems:
        nested = not recursive and any(path.is_dir() for path in folder.iterdir())
        hint = "; add --recursive to search its sub-folders" if nested else ""
        yield Input(folder, problem=f"{folder}: no images in this folder{hint}")


def _undecodable(path: Path, max_pixels: int) -> str | None:
    """Of the rare formats only some kinds can be read. One of the others is no reason to fail a folder."""
    if (found := formats.of_file(path)) is None or not found.rare:
        return None
    from ..images.reading import open_image

    try:
        open_image(path, max_pixels=min(max_pixels, 1 << 20))  # a larger one is judged by its header
    except PnenError as error:
        return None if isinstance(error, TooManyPixels) else str(error).removeprefix(f"{path}: ")
    return None


def _why_not_taken(path: Path) -> str | None:
    """None for what is no picture, and needs no word."""
    if os.path.isdir(path):  # noqa: PTH112
        return "it is a link to a folder; name it to take it"
    if is_hidden(path):  # macOS puts ._NAME beside each file on a foreign disk
        is_picture = formats.by_extension(path.suffix) and not path.name.startswith("._")
        return "it is hidden; name it to take it" if is_picture else None
    return unreadable.reason(formats.head_of(path), path.suffix)
