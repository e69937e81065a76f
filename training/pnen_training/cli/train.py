"""`pnen-train`"""

import logging
import math
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import Arguments, command, exclusive, group, option
from pnen_runtime.cli.values import FOLDER, MODEL, POSITIVE, Value
from pnen_runtime.errors import PnenError
from pnen_runtime.threads import share_the_cpu

from ..choices import RECIPES, STRENGTHS
from .options import MODEL_OPTIONS, TASK_OPTIONS, given, model_options, module_option, task_options

EXAMPLES = """examples:
  pnen-train --task l0 --data photos -o l0.pt
  pnen-train --task l0 --arch unet-pnb --strengths 0.25 4 --data photos more-photos -o l0.pt
  pnen-train --task denoise --sigma 30 --arch memnet-pnb --preset released --data photos -o denoise30.pt
  pnen-train --task pairs --data before --targets after --init l0 -o mine.pt
  pnen-train --task l0 --data photos --init l0 --units 1 1 2 -o faster.pt
  pnen-train --task denoise --sigma 25 --data photos --init dncnn_25.pth --block pnb --freeze -o better.pt
  pnen-train --teacher slow.onnx --faster 10 --data photos --minutes 4 -o fast.pt
  torchrun --nproc-per-node 4 --no-python pnen-train --task sr --scale 4 --data photos -o sr4.pt"""


def _file(text: str) -> Path:
    if text.endswith(("/", os.sep)):
        raise ValueError(f"expected a file name, got the folder {text!r}")
    return Path(text)


def main(argv: Sequence[str] | None = None) -> int:
    share_the_cpu()
    return console.invoke(_train, argv)


_training = group("training")


@command("pnen-train", EXAMPLES)
@option("--data", type=FOLDER, many=True, required=True, metavar="DIR", help="the training images")
@option(
    "-o",
    "--output",
    type=Value(_file, paths="file"),
    metavar="FILE",
    help="the checkpoint (default: TASK.pt, or student.pt)",
)
@option("--init", type=MODEL, metavar="MODEL", help="fine-tune this checkpoint, shipped model or published weights")
@module_option
@option("--teacher", type=MODEL, metavar="MODEL", help="in place of --task: imitate this network, on pictures or clips")
@option("--faster", type=float, metavar="N", help="with --teacher: choose a U that runs about N times as fast")
@option("--after", many=True, metavar="LAYER", help="with --init and --block pnb: the layers that get a block")
@option("--freeze", is_flag=True, help="train only the blocks that were added")
@option("--resume", is_flag=True, help="continue the run in the output file")
@option("--overwrite", is_flag=True, help="replace the output file")
@task_options(required=False)
@model_options()
@_training("--recipe", "name", type=click.Choice(RECIPES), help="default: fast for the small preset, else paper")
@_training(
    "--strengths", type=float, nargs=2, metavar="LOW HIGH", help="train for these strengths too, within 0.25 to 4"
)
@_training("--steps", type=POSITIVE, metavar="N", help="the last step (fast: 3000, paper: 200000)")
@_training("--minutes", type=float, metavar="N", help="fit the whole run into this time, in place of --steps")
@_training("--batch", type=POSITIVE, metavar="N", help="patches a step, on each process")
@_training("--patch", type=POSITIVE, metavar="N", help="side of a patch, in output pixels")
@_training("--lr", type=float, metavar="RATE", help="the peak learning rate")
@_training("--seed", type=int, metavar="N", help="default: 0")
@_training("--device", default="auto", metavar="NAME", help="auto, cpu, cuda or cuda:N")
@_training("--workers", type=click.IntRange(0), metavar="N", help="processes that draw patches ahead (on a CPU: 0)")
@_training("--fp32", is_flag=True, help="no mixed precision")
@_training("--save-every", type=POSITIVE, default=120, metavar="SECONDS", help="default: 120")
@_training("--log-dir", type=FOLDER, metavar="DIR", help="for TensorBoard (default: beside FILE, NAME.logs)")
def _train(args: Arguments) -> int:
    """Train a model on folders of images."""
    exclusive({"--resume": args.resume, "--overwrite": args.overwrite})
    exclusive({"--steps": args.steps, "--minutes": args.minutes})
    if args.minutes is not None and not 0 < args.minutes < math.inf:
        raise click.UsageError("--minutes must be above 0")
    began = time.monotonic()
    exclusive({"--task": args.task, "--teacher": args.teacher}, required=True)
    shape = given(args, MODEL_OPTIONS) or None
    for flag, value in ("--init", args.init), ("--module", args.module), ("a model option", shape):
        exclusive({"--faster": args.faster, flag: value})
    if args.faster is not None and not (args.teacher and 1 <= args.faster < math.inf):
        raise click.UsageError("--faster needs --teacher, and a number from 1 up")
    if args.strengths and not STRENGTHS[0] <= args.strengths[0] <= 1 <= args.strengths[1] <= STRENGTHS[1]:
        raise click.UsageError("--strengths needs a LOW from 0.25 to 1 and a HIGH from 1 to 4")
    if args.targets and len(args.data) != 1:
        raise click.UsageError("--targets goes with one --data folder")
    if args.targets and args.task != "pairs":
        raise click.UsageError("--targets belongs to --task pairs")
    if args.lr is not None and not 0 < args.lr <= 1e6:
        raise click.UsageError("--lr must be above 0 and at most 1e6")
    if (args.seed or 0) < 0:
        raise click.UsageError("--seed must be 0 or more")
    import torch

    from ..devices import find_device, join_team, tune_process
    from ..loop.request import Request
    from ..loop.run import prepare
    from ..loop.trainer import train
    from ..models.own import load_module
    from ..students.course import Course

    output = args.output or Path(f"{args.task or 'student'}.pt")
    request = Request(
        args.task or "pairs",
        tuple(args.data),
        output,
        args.targets,
        task_options=given(args, TASK_OPTIONS),
        model_options=given(args, MODEL_OPTIONS),
        recipe_options=given(args, ("name", "steps", "minutes", "batch", "patch", "lr", "strengths")),
        seed=args.seed,
        init=args.init,
        resume=args.resume,
        overwrite=args.overwrite,
        after=tuple(args.after or ()),
        freeze=args.freeze,
        began=began,
    )
    tune_process()
    with join_team(find_device(args.device)) as team:
        if team.rank:
            console.log.setLevel(logging.ERROR)
        try:
            torch.manual_seed(args.seed or 0)
            request = replace(request, module=load_module(args.module) if args.module else None)
            if args.teacher and team.size > 1:
                raise ValueError("--teacher times networks, and so cannot run under torchrun")
            course = Course(request, args.teacher, args.faster) if args.teacher else None
            run = prepare(course.request if course else request, team)
        except ValueError as error:
            raise click.UsageError(str(error)) from error
        try:
            logs = args.log_dir or output.with_suffix(".logs")
            history = train(run, team, logs, args.save_every, not args.fp32, args.workers)
        except torch.OutOfMemoryError as error:
            raise PnenError("out of GPU memory: lower --batch or --patch") from error
    if history:
        print(f"{output}: {history['validation_psnr']:.2f} dB on validation, at step {history['step']}")
    if course:
        found = course.compare()
        print(f"{found.speed_up:.1f} times as fast as {args.teacher}, at {found.side}×{found.side}")
        print(f"{found.psnr:.2f} dB from it on held-out pictures, where doing nothing gives {found.idle_psnr:.2f} dB")
    return 0


if __name__ == "__main__":
    sys.exit(main())
