"""Commands and flags on click, with what it lacks: help in groups with examples, and lists after one flag."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from types import SimpleNamespace
from typing import Any

import click

from ..version import __version__

Arguments = SimpleNamespace
"""What a command's function is given: an attribute for each flag and argument."""

Decorator = Callable[[Any], Any]


class Option(click.Option):
    """A flag that is listed under the heading `group`. With `many`, it takes a list: `--scales 2 4`."""

    def __init__(self, *names: Any, group: str = "options", many: bool = False, **settings: Any) -> None:
        if many:
            settings |= {"multiple": True, "callback": lambda context, option, values: list(values or ()) or None}
        super().__init__(*names, **settings)
        self.group, self.many = group, many

    def make_metavar(self, ctx: click.Context) -> str:
        return super().make_metavar(ctx) + "..." * self.many


class Command(click.Command):
    def __init__(self, name: str, examples: str, usage: str | None, hints: dict[str, str], **settings: Any) -> None:
        context = {"help_option_names": ["-h", "--help"], "max_content_width": 120}
        super().__init__(name, context_settings=context, options_metavar="[options]", **settings)
        self.examples, self.usage, self.hints = examples, usage, hints

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_usage(ctx.command_path, self.usage or " ".join(self.collect_usage_pieces(ctx)), "usage: ")

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        formatter.write_text(" ".join((self.help or "").split()))
        groups: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (row := param.get_help_record(ctx)):
                groups.setdefault(getattr(param, "group", "options"), []).append(row)
        for heading, rows in groups.items():
            with formatter.section(heading):
                formatter.write_dl(rows)
        formatter.write(f"\n{self.examples}\n")

    def get_help_option(self, ctx: click.Context) -> click.Option | None:
        if option := super().get_help_option(ctx):
            option.callback = _print_help
        return option

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, self._spelled_out(ctx, args))
        except click.NoSuchOption as error:
            if hint := self.hints.get(error.option_name):
                raise click.UsageError(f"there is no {error.option_name}; {hint}", ctx) from error
            raise

    def option_named(self, flag: str) -> click.Option | None:
        return next((p for p in self.params if isinstance(p, click.Option) and flag in p.opts), None)

    def _spelled_out(self, ctx: click.Context, words: list[str]) -> list[str]:
        """`words` as click reads them: a list's flag before each of its values."""
        result: list[str] = []
        while words and words[0] != "--":
            word, *words = words
            if (option := self.option_named(word)) is None or option.is_flag:
                result.append(word)
                continue
            many = getattr(option, "many", False)
            values = list(takewhile(is_value, words if many else words[: option.nargs]))
            if len(values) < option.nargs and not ctx.resilient_parsing:  # click would take the next flag for one
                raise click.UsageError(f"{word} needs {'a value' if option.nargs == 1 else f'{option.nargs} values'}")
            result += [each for value in values for each in (word, value)] if many and values else [word, *values]
            words = words[len(values) :]
        return result + words


def _print_help(ctx: click.Context, option: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        print(ctx.get_help())  # click's own `echo` would write UTF-8 to an ASCII terminal
        ctx.exit()


def is_value(word: str) -> bool:
    """Whether `word` is no flag. A negative number is none, and nor is the `-` of the standard streams."""
    try:
        float(word)
    except ValueError:
        return not word.startswith("-") or word == "-"
    return True


def command(
    name: str, examples: str, usage: str | None = None, hints: dict[str, str] | None = None
) -> Callable[[Callable[[Arguments], int]], Command]:
    """Make a command of a function that returns an exit status. Its docstring heads the help.

    `hints` says what to do in place of flags that people try, and that it lacks.
    """

    def build(work: Callable[[Arguments], int]) -> Command:
        versioned = click.version_option(__version__, message="pnen %(version)s")(work)
        built = click.command(name, cls=Command, examples=examples, usage=usage, hints=hints or {})(versioned)
        built.params.append(built.params.pop(0))  # --version is listed last
        built.callback = lambda **values: work(Arguments(**values))
        return built

    return build


def option(*names: str, **settings: Any) -> Decorator:
    """`click.option`, with the settings of `Option`."""
    return click.option(*names, cls=Option, **settings)


def group(heading: str) -> Callable[..., Decorator]:
    """An `option` whose flags are listed under `heading`."""
    return partial(option, group=heading)


def stacked(decorators: Sequence[Decorator]) -> Decorator:
    """Several options as one decorator, for commands that share them."""

    def apply(work: Any) -> Any:
        for decorator in reversed(decorators):
            work = decorator(work)
        return work

    return apply


def exclusive(flags: dict[str, Any], required: bool = False) -> None:
    """Refuse more than one of `flags`, which maps each to its value; with `required`, refuse none too."""
    given = [flag for flag, value in flags.items() if value is not None and value is not False]
    if len(given) > 1:
        raise click.UsageError(f"{given[1]} is not allowed with {given[0]}")
    if required and not given:
        raise click.UsageError(f"one of {' and '.join(flags)} is required")
