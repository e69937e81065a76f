"""`pnen-eval`"""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pnen_runtime.choices import BACKENDS, PRECISIONS
from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import Arguments, command, group, option
from pnen_runtime.cli.values import FOLDER, MODEL, POSITIVE, Value
from pnen_runtime.threads import share_the_cpu

from ..choices import SCOPES
from ..task_table import TASKS
from .options import MODEL_OPTIONS, TASK_OPTIONS, given, model_options, module_option, task_options

if TYPE_CHECKING:
    from ..data.pairs import Pair
    from ..evaluation.scoring import Image
    from ..evaluation.subjects import Subject

EXAMPLES = """examples:
  pnen-eval l0 --data bsd100
  pnen-eval l0 --data bsd100 --strength 2              against the filter at λ = 0.04
  pnen-eval l0.pt --data bsd100 --attention window global patches
  pnen-eval l0.pt --data bsd100 --limit 3 --pictures out --correlation 120,80
  pnen-eval dncnn_25.pth --task denoise --sigma 25 --data set12
  pnen-eval --task sr --scale 3 --data set5            bicubic alone
  pnen-eval --cost --arch memnet-pnb --preset released --attention global"""


def _pixel(text: str) -> tuple[int, int]:
    x, _, y = text.partition(",")
    if not (x.strip().isdecimal() and y.strip().isdecimal()):
        raise ValueError(f"expected X,Y in pixels, got {text!r}")
    return int(x), int(y)


def main(argv: Sequence[str] | None = None) -> int:
    share_the_cpu()
    return console.invoke(_evaluate, argv)


_running = group("running")


@command("pnen-eval", EXAMPLES)
@click.argument("model", type=MODEL, required=False)
@option("--data", type=FOLDER, many=True, metavar="DIR", help="test sets")
@module_option
@option("--strength", type=float, default=1.0, metavar="S", help="run the model, and set the task, at this strength")
@option("--attention", type=click.Choice((*SCOPES, "patches")), many=True, help="patches: 96×96 at stride 40")
@option("--cost", is_flag=True, help="parameters, FLOPs and peak memory on a 96×96 patch")
@option("--json", is_flag=True, help="print JSON, with each image's score")
@option("--pictures", type=FOLDER, metavar="DIR", help="write input, output, target and error side by side")
@option("--correlation", type=Value(_pixel), metavar="X,Y", help="with --pictures: this pixel's attention too")
@option("--limit", type=POSITIVE, metavar="N", help="only the first N images of each set")
@option("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
@_running("--device", default="auto", metavar="NAME", help="for a checkpoint: auto, cpu, cuda or cuda:N")
@_running("--backend", type=click.Choice(("auto", *BACKENDS)), default="auto", help="for an export")
@_running("--precision", type=click.Choice(("auto", *PRECISIONS)), default="auto", help="for an export")
@task_options(required=False)
@model_options()
def _evaluate(args: Arguments) -> int:
    """Score MODEL (weights, an ONNX file, an export or a shipped name) by PSNR and SSIM, or measure its cost."""
    for wrong, message in (
        (not args.data and not args.cost, "give --data, --cost or both"),
        (args.data and not args.model and not args.task, "give a MODEL, or --task to score doing nothing"),
        (given(args, MODEL_OPTIONS) and (args.model or not args.cost), "model options go with --cost and no MODEL"),
        (args.module and not args.model, "--module needs its weights as MODEL"),
        (args.correlation and not args.pictures, "--correlation needs --pictures"),
        (args.pictures and not (args.model and args.data), "--pictures needs a MODEL and --data"),
        (args.targets and len(args.data or ()) != 1, "--targets goes with one --data folder"),
        (args.targets and args.task not in (None, "pairs"), "--targets belongs to --task pairs"),
        (args.seed < 0, "--seed must be 0 or more"),
        (not 0 < args.strength < math.inf, "--strength must be above 0"),
    ):
        if wrong:
            raise click.UsageError(message)
    try:
        subject, report = _open(args), dict[str, Any](model=args.model)
    except ValueError as error:  # a strength that the model does not have
        raise click.UsageError(str(error)) from error
    if args.cost:
        report["cost"] = _cost(args, subject)
    if args.data:
        report |= _scores(args, subject)
    print(json.dumps(report, indent=2) if args.json else _tables(report))
    return 0


def _open(args: Arguments) -> "Subject":
    from ..evaluation.subjects import Subject, from_checkpoint, from_export

    if args.model is None:
        return Subject(None, None, {})
    suffix, needs_torch = Path(args.model).suffix.lower(), args.cost or args.correlation or args.module
    shipped = not suffix and not Path(args.model).is_file()  # has both forms, and the export is faster
    is_export = suffix in (".plan", ".onnx", ".json")
    if is_export or (shipped and not needs_torch and args.attention in (None, ["window"])):
        if needs_torch:
            raise click.UsageError("--cost, --correlation and --module need a checkpoint")
        return from_export(args.model, args.attention, args.backend, args.precision, args.strength)
    if (args.backend, args.precision) != ("auto", "auto"):
        raise click.UsageError("--backend and --precision need an export")
    return from_checkpoint(args.model, args.attention, args.device, args.strength, args.module)


def _cost(args: Arguments, subject: "Subject") -> dict[str, Any]:
    from ..data.tasks import Task
    from ..evaluation.cost import measure_cost
    from ..models.presets import build_model

    try:
        task = Task(args.task or ("sr" if args.scale else "pairs"), given(args, ("scale",)))
        options: dict[str, Any] = {"channels": task.kind.channels, "scale": task.scale} | given(args, MODEL_OPTIONS)
        model = subject.model or build_model(**options)
    except ValueError as error:
        raise click.UsageError(str(error)) from error
    scopes = args.attention or ["window"]
    return {scope: asdict(measure_cost(model, "window" if scope == "window" else "global")) for scope in scopes}


def _scores(args: Arguments, subject: "Subject") -> dict[str, Any]:
    from ..data.tasks import Task
    from ..evaluation.scoring import evaluate, mean_score

    name = args.task or ("pairs" if args.targets or not subject.task else subject.task.name)
    if not args.task and given(args, TASKS[name].options):
        name = TASKS[name].scored_as or name
    inherited = subject.task.options if subject.task and subject.task.name == name else {}
    if "scale" in TASKS[name].options and subject.scale > 1:
        inherited = {**inherited, "scale": subject.scale}
    try:
        usual = Task(name, inherited)
        if subject.task is None and args.strength != 1 and not usual.strength:
            raise ValueError(f"task {name} has no strength")
        task = Task(name, {**usual.at(args.strength).options, **given(args, TASK_OPTIONS)})
    except ValueError as error:
        raise click.UsageError(str(error)) from error
    rows = []
    for folder in args.data:
        look = partial(_draw, args, subject, folder) if args.pictures else None
        options = {"targets": args.targets, "channels": subject.channels, "seed": args.seed, "limit": args.limit}
        for method, scores in evaluate(subject.predictors, task, folder, look=look, **options).items():
            each = {image: asdict(score) for image, score in scores.items()}
            rows.append({"data": str(folder), "method": method, **asdict(mean_score(scores)), "images": each})
    return {"task": {"name": task.name, "options": dict(task.options)}, "strength": args.strength, "scores": rows}


def _draw(
    args: Arguments,
    subject: "Subject",
    folder: Path,
    pair: "Pair",
    image: "Image",
    outputs: Mapping[str, "Image"],
) -> None:
    from pnen_runtime.images import write_image
    from pnen_runtime.pixels.conversion import to_float

    from ..evaluation.pictures import comparison

    pictures = {scope: comparison(image, output, to_float(pair.target)) for scope, output in outputs.items()}
    if args.correlation and subject.model:
        from ..evaluation.correlation import correlation_maps

        pictures["correlation"] = correlation_maps(subject.model, image, *args.correlation)
    place = args.pictures / folder.resolve().name / pair.path.relative_to(folder)
    for kind, picture in pictures.items():
        write_image(place.with_name(f"{place.stem}_{kind}.png"), picture)


def _tables(report: dict[str, Any]) -> str:
    from pnen_runtime.cli.report import table

    tables = []
    if costs := report.get("cost"):
        rows = [
            ["attention", "parameters", "convolution FLOPs", "attention FLOPs", "inference memory", "training memory"]
        ]
        for scope, cost in costs.items():
            flops = (f"{cost[f'{kind}_flops'] / 1e9:.2f}G" for kind in ("convolution", "attention"))
            memory = (f"{cost[f'{kind}_bytes'] / 2**20:.0f} MiB" for kind in ("inference", "training"))
            rows.append([scope, f"{cost['parameters']:,}", *flops, *memory])
        tables.append(table(rows))
    if scores := report.get("scores"):
        rows = [[s["data"], str(len(s["images"])), s["method"], f"{s['psnr']:.2f}", f"{s['ssim']:.4f}"] for s in scores]
        tables.append(table([["data", "images", "method", "PSNR", "SSIM"], *rows]))
    return "\n\n".join(tables)


if __name__ == "__main__":
    sys.exit(main())
