"""The kinds of value that flags take, each with what the shell offers for it."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import PnenError
from ..exports.shipped import shipped_names

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem


class Value(click.ParamType):
    """Text that `parse` converts, or refuses with a ValueError or a PnenError.

    The shell offers those of `words()` that fit, and else paths, if `paths` is "file" or "dir".
    """

    name = "value"

    def __init__(
        self, parse: Callable[[str], Any], words: Callable[[], Iterable[str]] = tuple, paths: str = ""
    ) -> None:
        self._parse, self._words, self._paths = parse, words, paths

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (ValueError, PnenError) as error:
            self.fail(str(error), param, ctx)

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> "list[CompletionItem]":
        from click.shell_completion import CompletionItem

        words = [word for word in self._words() if word.startswith(incomplete)]
        if not self._paths:
            return [CompletionItem(word) for word in words]
        if not words:
            return [CompletionItem(incomplete, type=self._paths)]
        # Bash drops the words when it is asked for paths, so the files that fit are given as words too.
        files = [path.name for path in Path().glob(f"{incomplete}*") if not path.name.startswith(".")]
        return [CompletionItem(word) for word in (*words, *sorted(set(files) - set(words)))]


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def seconds(text: str) -> float:
    if not re.fullmatch(r"(\d+(:[0-5]?\d){0,2})?(\.\d*)?", text) or not text.strip("."):
        raise ValueError(f"expected seconds or H:MM:SS, such as 90.5 or 1:30, got {text!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name and math.isfinite(number := float(value)):
            return name, number
    raise ValueError(f"expected a name and a number such as sigma=0.1, got {text!r}")


def width_and_height(text: str) -> tuple[int, int]:
    width, _, height = text.lower().replace("×", "x").partition("x")
    if not (width and height):
        raise ValueError(f"expected a width and a height such as 1920x1080, got {text!r}")
    return positive(width), positive(height)


POSITIVE = Value(positive)
SETTING = Value(setting)
SIZE = Value(width_and_height)
FILE = Value(Path, paths="file")
FOLDER = Value(Path, paths="dir")

PATH_TEXT = Value(str, paths="file")
"""A path as it was typed, where `-` or a closing slash has a meaning."""

MODEL = Value(str, shipped_names, "file")
"""A shipped model's name, or a path."""
