"""The trained models and the sample photo inside the package."""

import os
from pathlib import Path

from ..errors import PnenError

FOLDER = Path(__file__).parents[1] / "models"

PHOTO = Path(__file__).parents[1] / "assets" / "coffee.jpg"
"""600×400, by Rachel Michetti, CC0, as distributed with scikit-image."""


def shipped_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*/*.json"))


def resolve(source: str | os.PathLike[str], suffix: str) -> Path:
    """`source` as a path; a bare name that is no file here is a shipped model's file with `suffix`."""
    path = Path(source)
    if path.is_file() or path.suffix or os.fspath(source) != path.name:
        return path
    if path.name not in shipped_names():
        raise PnenError(f"{source} is neither a file nor a shipped model ({', '.join(shipped_names())})")
    return FOLDER / path.name / f"{path.name}{suffix}"
