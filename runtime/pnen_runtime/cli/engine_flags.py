"""The flags that choose how an engine runs, for the commands that load one."""

from typing import TYPE_CHECKING

import click

from ..choices import BACKENDS, PRECISIONS
from .parsing import Arguments, group, stacked
from .values import POSITIVE

if TYPE_CHECKING:
    from ..engine import Choices

_flag = group("engine")

engine_flags = stacked(
    [
        _flag(
            "--backend", type=click.Choice(("auto", *BACKENDS)), default="auto", help="default: the first that works"
        ),
        _flag(
            "--precision",
            type=click.Choice(("auto", *PRECISIONS)),
            default="auto",
            help="default: the fastest that passed its gate",
        ),
        _flag("--strict", is_flag=True, help="fail rather than fall back to another file or back end"),
        _flag("--threads", type=POSITIVE, metavar="N", help="CPU threads for the model (default: one a core)"),
        _flag("--memory", type=POSITIVE, metavar="MIB", help="the budget that sets the size of tiles (default: 1024)"),
    ]
)


def choices_of(args: Arguments) -> "Choices":
    from ..engine import Choices

    return Choices(args.backend, args.precision, args.threads, args.strict, args.memory)
