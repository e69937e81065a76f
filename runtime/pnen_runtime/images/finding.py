"""Listing the images in a folder."""

# ruff: noqa: PTH110, PTH112, PTH113  (pathlib raises for a file out of reach, which is to be listed and named)

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import PnenError, first_line
from . import formats, unreadable


def find_images(
    folder: str | os.PathLike[str],
    recursive: bool = False,
    on_error: Callable[[Path, PnenError], None] | None = None,
) -> list[Path]:
    """The files that have an image's extension or content, sorted. Hidden files and linked sub-folders are left out.

    A folder that cannot be listed raises PnenError, or goes to `on_error` if that is given.
    """
    return [path for path in list_folder(folder, recursive, on_error) if not is_hidden(path) and is_image(path)]


def list_folder(
    folder: str | os.PathLike[str], recursive: bool, on_error: Callable[[Path, PnenError], None] | None
) -> list[Path]:
    """Every file, sorted; with `recursive`, also the linked sub-folders, which are not entered."""

    def walk(parent: Path) -> Iterator[Path]:
        try:
            paths = list(parent.iterdir())
        except OSError as cause:
            error = PnenError(f"{parent}: {first_line(cause)}")
            if on_error is None:
                raise error from cause
            on_error(parent, error)
            return
        for path in paths:
            if not os.path.isdir(path):
                yield path
            elif recursive and not is_hidden(path):
                yield from [path] if path.is_symlink() else walk(path)

    return sorted(walk(Path(folder)))


def is_hidden(path: Path) -> bool:
    return path.name.startswith(".")


def is_image(path: Path) -> bool:
    named_as = formats.by_extension(path.suffix)
    if named_as and not named_as.rare:  # the extensions of those have other uses too
        return os.path.isfile(path) or not os.path.exists(path)  # a broken link is worth naming; a pipe would never end
    found = None if path.suffix.lower() in unreadable.CAMERA_RAW else formats.of_file(path)
    return found is not None and (found is named_as or not found.vague)
