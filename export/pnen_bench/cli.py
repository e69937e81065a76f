"""`pnen-bench`"""

import json
import sys
from collections.abc import Sequence
from dataclasses import asdict

import click

from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import Arguments, command, exclusive, group, option
from pnen_runtime.cli.values import MODEL, POSITIVE, SIZE
from pnen_runtime.hardware import cpu_name, usable_cores
from pnen_training.choices import PRESETS, SCOPES

EXAMPLES = """examples:
  pnen-bench
  pnen-bench --ckpt l0.pt --size 1920x1080 --best
  pnen-bench --ckpt l0-pnen                  also against the authors' patches
  pnen-bench --preset paper --attention global"""


def main(argv: Sequence[str] | None = None) -> int:
    return console.invoke(_bench, argv)


_timing = group("timing")


@command("pnen-bench", EXAMPLES)
@option("--ckpt", type=MODEL, metavar="MODEL", help="weights, an ONNX file, an export or a shipped model (default: l0)")
@option("--preset", type=click.Choice(PRESETS), help="an untrained PNEN of this size")
@option("--size", type=SIZE, metavar="WxH", help="default: 500x400; with global attention, 192x192")
@option(
    "--attention",
    type=click.Choice(SCOPES),
    default="window",
    help="window (default): the authors' method uses 96×96 patches at stride 40; global: all run the whole image",
)
@option("--json", is_flag=True, help="print JSON")
@_timing("--threads", type=POSITIVE, default=usable_cores, metavar="N", help="default: all cores")
@_timing("--rounds", type=POSITIVE, default=5, metavar="N", help="timed runs of each (default: 5)")
@_timing("--compile", is_flag=True, help="add torch.compile, which takes minutes to start")
@_timing("--best", is_flag=True, help="time only pnen's own choice and the fastest peer of each kind")
def _bench(args: Arguments) -> int:
    """Time pnen beside the stock runtimes, the classical filter and the authors' method, in turns."""
    exclusive({"--ckpt": args.ckpt, "--preset": args.preset})
    from .benchmark import Settings, benchmark
    from .printing import describe

    model = args.preset or args.ckpt or "l0"
    width, height = args.size or ((500, 400) if args.attention == "window" else (192, 192))
    options = args.attention, args.threads, args.rounds, args.compile, args.best
    report = benchmark(Settings(model, bool(args.preset), width, height, *options))
    if args.json:
        setting = {"model": model, "cpu": cpu_name(), "threads": args.threads, "attention": args.attention}
        print(json.dumps(setting | {"width": width, "height": height} | asdict(report), indent=2))
    else:
        print(f"{model}, {width}×{height}, {args.attention} attention; {cpu_name()}, threads: {args.threads}\n")
        print(describe(report, width * height))
    return 0


if __name__ == "__main__":
    sys.exit(main())
