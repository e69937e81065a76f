"""`pnen-export`"""

import math
import sys
from collections.abc import Sequence

import click
from click import UsageError

from pnen_runtime.choices import BUILDERS
from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import Arguments, command, exclusive, group
from pnen_runtime.cli.values import FILE, FOLDER, MODEL, POSITIVE, SETTING, SIZE
from pnen_runtime.threads import share_the_cpu
from pnen_training.choices import SCOPES

EXAMPLES = """examples:
  pnen-export --ckpt l0.pt --fp16
  pnen-export --ckpt l0 --int8 --images photos -o out
  pnen-export --ckpt 4x_published.pth --fp16         with the extra [import]
  pnen-export --ckpt mine.pth --module net.py:Net    runs net.py
  pnen-export --from l0 --frames 1920x1080 -o out    for video on a GPU
  pnen-export --from l0.json --require-tensorrt      on the target machine, without torch"""

_CHANGE_THE_GRAPHS = {
    "value_range": "--range",
    "output_range": "--output-range",
    "settings": "--set",
    **{name: f"--{name}" for name in ("attention", "calibration", "module", "take", "multiple")},
}


def main(argv: Sequence[str] | None = None) -> int:
    share_the_cpu()
    return console.invoke(_export, argv)


_files, _network, _graphs, _plan = map(group, ("files", "other people's networks", "graphs", "TensorRT"))


@command("pnen-export", EXAMPLES, usage="(--ckpt MODEL | --from EXPORT) [-o DIR] [options]")
@_files("--ckpt", type=MODEL, metavar="MODEL", help="a checkpoint, a shipped model, or a .pth, .safetensors or .onnx")
@_files("--from", "earlier", type=MODEL, metavar="EXPORT", help="build an export's plan here, and check it again")
@_files("-o", "--output", type=FOLDER, metavar="DIR", help="default: beside the source")
@_files("--triton", type=FOLDER, metavar="DIR", help="also add the model to this Triton repository")
@_files("--triton-on", type=click.Choice(("cpu", "gpu")), help="what that server runs on (default: as this machine)")
@_network("--module", metavar="FILE.py:NAME", help="the weights' class, also with arguments: 'net.py:Net(width=48)'")
@_network("--set", "settings", type=SETTING, multiple=True, metavar="NAME=VALUE", help="a further input or plane")
@_network("--take", metavar="OUTPUT", help="which of several outputs, by name or by its place from 0")
@_network(
    "--range", "value_range", type=float, nargs=2, metavar="LOW HIGH", help="its pixels (default: found by trial)"
)
@_network("--output-range", type=float, nargs=2, metavar="LOW HIGH", help="those of its result, if they differ")
@_network("--multiple", type=POSITIVE, metavar="PIXELS", help="pad sides to a multiple of this (default: by trial)")
@_graphs("--fp16", is_flag=True, help="add FP16, and build the plan in it")
@_graphs("--int8", is_flag=True, help="add INT8, and build the plan in it")
@_graphs("--calibration", type=click.Choice(("percentile", "minmax")), help="INT8 ranges (default: percentile)")
@_graphs("--images", type=FOLDER, metavar="DIR", help="typical inputs, for calibration and the gate")
@_graphs("--min-psnr", type=float, metavar="DB", help="the gate (default: FP32 80, FP16 and BF16 50, INT8 40)")
@_graphs("--attention", type=click.Choice(SCOPES), help="default: window")
@_plan(
    "--builder",
    type=click.Choice(("auto", *BUILDERS, "none")),
    default="auto",
    help="what makes the plan (auto: TensorRT, else TensorRT-RTX, else no plan)",
)
@_plan("--require-tensorrt", is_flag=True, help="fail if no plan can be built")
@_plan("--device", type=int, metavar="N", help="the GPU to build on (default: 0)")
@_plan("--max-side", type=POSITIVE, metavar="PIXELS", help="the longest side of a tile that the plan takes")
@_plan("--frames", type=SIZE, metavar="WxH", help="add a graph and a plan for 8-bit video of this size")
@_plan("--workspace", type=POSITIVE, metavar="MIB", help="limit on the builder's scratch memory")
@_plan("--timing-cache", type=FILE, metavar="FILE", help="TensorRT only; default: in pnen's cache folder")
@_plan("--hardware-compatible", is_flag=True, help="run on any GPU from Ampere on")
@_plan("--version-compatible", is_flag=True, help="run on later TensorRT versions")
def _export(args: Arguments) -> int:
    """Export a model to ONNX and TensorRT, checked against the original."""
    exclusive({"--ckpt": args.ckpt, "--from": args.earlier}, required=True)
    if args.min_psnr is not None and not 0 < args.min_psnr < math.inf:
        raise UsageError("--min-psnr must be above 0")
    for flag, ends in {"--range": args.value_range, "--output-range": args.output_range}.items():
        if ends and not -math.inf < ends[0] < ends[1] < math.inf:
            raise UsageError(f"{flag} needs a LOW below its HIGH")
    if args.triton_on and not args.triton:
        raise UsageError("--triton-on belongs to --triton")
    if args.calibration and not args.int8:
        raise UsageError("--calibration belongs to --int8")
    of_graphs = {name: value for name in _CHANGE_THE_GRAPHS if (value := getattr(args, name))}
    of_graphs |= {"settings": dict(args.settings)} if args.settings else {}
    if args.earlier is not None and of_graphs:
        raise UsageError(f"{_CHANGE_THE_GRAPHS[next(iter(of_graphs))]} changes the graphs, so they need --ckpt")
    from pnen_runtime.cli.report import variant_table, verdict

    from ..package.triton import write_repository
    from ..plans import PlanOptions
    from ..request import Request, is_visible, on_device

    if args.device is not None and not is_visible(args.device):
        raise UsageError(f"--device {args.device} is not among the visible GPUs")
    plan = PlanOptions(
        args.require_tensorrt,
        args.max_side,
        args.workspace,
        args.timing_cache,
        args.hardware_compatible,
        args.version_compatible,
        args.builder,
        for_triton=args.triton is not None and args.triton_on != "cpu",
    )
    shared = {name: getattr(args, name) for name in ("output", "fp16", "int8", "images", "min_psnr", "frames")}
    request = Request(args.ckpt or args.earlier, plan=plan, **shared, **of_graphs)
    with on_device(args.device):
        if args.ckpt is None:
            from ..retarget import retarget

            result = retarget(request)
        else:
            from ..exporter import export_checkpoint

            result = export_checkpoint(request)
    print(variant_table(result.checked))
    print(verdict(result.checked))
    print(f"wrote {result.path} with {', '.join(sorted(file.name for file in result.manifest.files()))}")
    if args.triton:
        print(f"wrote {write_repository(args.triton, result.path, result.manifest, args.triton_on)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
