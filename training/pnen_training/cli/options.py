"""Options that `pnen-train` and `pnen-eval` share."""

from collections.abc import Iterable
from typing import Any

import click

from pnen_runtime.cli.parsing import Arguments, Decorator, group, option, stacked
from pnen_runtime.cli.values import FOLDER, POSITIVE

from ..choices import ARCHITECTURES, BLOCKS, PRESETS, PYRAMIDS
from ..task_table import TASKS

TASK_OPTIONS = {
    "lam": "strength of the smoothing",
    "kappa": "growth of β at each iteration",
    "radius": "window radius",
    "sigma": "in grey levels, the range of the weights, the noise, or the most noise",
    "mu": "static bandwidth",
    "nu": "dynamic bandwidth",
    "iterations": "number of solves",
    "quality": "of the JPEG, or the lowest",
    "scale": "enlargement factor",
}
MODEL_OPTIONS = (
    *("arch", "preset", "channels", "block", "scales", "pyramid", "deeper"),
    *("width", "blocks", "widths", "units"),
)
module_option = option(
    "--module", metavar="FILE.py:NAME", help="your own network's class, also with arguments: 'net.py:Net(width=48)'"
)


def given(args: Arguments, names: Iterable[str]) -> dict[str, Any]:
    """Those of `names` that were on the command line."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def task_options(required: bool) -> Decorator:
    option = group("task")
    options = [
        option("--task", type=click.Choice(tuple(TASKS)), required=required, metavar="NAME", help=", ".join(TASKS)),
        option("--targets", type=FOLDER, metavar="DIR", help="pairs: the targets, when --data is the inputs"),
    ]
    for name, meaning in TASK_OPTIONS.items():
        defaults = {task: kind.options[name] for task, kind in TASKS.items() if name in kind.options}
        kind = POSITIVE if isinstance(next(iter(defaults.values())), int) else click.FLOAT
        listed = ", ".join(f"{task}: {value:g}" for task, value in defaults.items())
        options.append(option(f"--{name}", type=kind, metavar="N", help=f"{meaning} ({listed})"))
    return stacked(options)


def model_options() -> Decorator:
    option = group("model")
    return stacked(
        [
            option(
                "--arch",
                type=click.Choice(ARCHITECTURES),
                metavar="NAME",
                help=f"{', '.join(ARCHITECTURES)} (default: pnen)",
            ),
            option("--preset", type=click.Choice(PRESETS), help="default: small"),
            option("--channels", type=click.Choice((1, 3)), help="default: 1 for denoise, else 3"),
            option("--block", type=click.Choice(BLOCKS), help="the non-local block, if not the architecture's own"),
            option("--scales", type=click.Choice((2, 4, 8)), many=True, help="a subset of the pyramid"),
            option("--pyramid", type=click.Choice(PYRAMIDS), help="how keys and values are shrunk"),
            option("--deeper", is_flag=True, default=None, help="the paper's deeper baseline"),
            option("--width", type=POSITIVE, metavar="N", help="feature channels"),
            option(
                "--blocks", type=POSITIVE, metavar="N", help="groups, memory or dense blocks, or a U's lowest units"
            ),
            option(
                "--widths", type=POSITIVE, many=True, metavar="N", help="unet-pnb: channels of each level (32 48 64)"
            ),
            option(
                "--units",
                type=click.IntRange(0),
                many=True,
                metavar="N",
                help="unet-pnb: units of each level, each way (1 2 3)",
            ),
        ]
    )
