"""`pnen-export`"""

import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click
from click import UsageError

from pnen_runtime.choices import BUILDERS
from pnen_runtime.cli import console
from pnen_runtime.cli.parsing import Arguments, command, exclusive, group
from pnen_runtime.cli.values import FILE, FOLDER, MODEL, POSITIVE, SIZE
from pnen_runtime.threads import share_the_cpu
from pnen_training.choices import SCOPES

if TYPE_CHECKING:
    from ..request import Result

EXAMPLES = """examples:
  pnen-export --ckpt l0.pt --fp16
  pnen-export --ckpt l0 --int8 --images photos -o out
  pnen-export --ckpt 4x_published.pth --fp16         with the extra [import]
  pnen-export --from l0 --frames 1920x1080 -o out    for video on a GPU
  pnen-export --from l0.json --require-tensorrt      on the target machine, without torch"""


def main(argv: Sequence[str] | None = None) -> int:
    share_the_cpu()
    return console.invoke(_export, argv)


_files, _graphs, _plan = group("files"), group("graphs"), group("TensorRT")


@command("pnen-export", EXAMPLES, usage="(--ckpt MODEL | --from EXPORT) [-o DIR] [options]")
@_files("--ckpt", type=MODEL, metavar="MODEL", help="a checkpoint, a shipped model, or a .pth, .safetensors or .onnx")
@_files("--from", "earlier", type=MODEL, metavar="EXPORT", help="build an export's plan here, and check it again")
@_files("-o", "--output", type=FOLDER, metavar="DIR", help="default: beside the source")
@_files("--triton", type=FOLDER, metavar="DIR", help="also add the model to this Triton repository")
@_graphs("--fp16", is_flag=True, help="add FP16, and build the plan in it")
@_graphs("--int8", is_flag=True, help="add INT8, and build the plan in it")
@_graphs("--calibration", type=click.Choice(("percentile", "minmax")), help="INT8 ranges (default: percentile)")
@_graphs("--images", type=FOLDER, metavar="DIR", help="typical inputs, for calibration and the gate")
@_graphs("--min-psnr", type=float, metavar="DB", help="the gate (default: FP32 80, FP16 and BF16 50, INT8 40)")
@_graphs("--range", "value_range", type=float, nargs=2, metavar="LOW HIGH", help="the network's pixels (default: 0 1)")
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
    if args.value_range and not -math.inf < args.value_range[0] < args.value_range[1] < math.inf:
        raise UsageError("--range needs a LOW below its HIGH")
    if args.calibration and not args.int8:
        raise UsageError("--calibration belongs to --int8")
    if args.earlier is not None and (args.attention or args.calibration or args.value_range):
        raise UsageError("--range, --attention and --calibration change the graphs, so they need --ckpt")
    from pnen_runtime.cli.report import variant_table

    from ..package.triton import write_repository
    from ..request import is_visible

    if args.device is not None and not is_visible(args.device):
        raise UsageError(f"--device {args.device} is not among the visible GPUs")
    result = _from_checkpoint(args) if args.ckpt is not None else _from_export(args)
    print(variant_table(result.checked))
    print(f"wrote {result.path} with {', '.join(sorted(file.name for file in result.manifest.files()))}")
    if args.triton and args.ckpt is None:
        print(f"wrote {write_repository(args.triton, result.path, result.manifest)}")
    elif args.triton:  # `export` has added the model's newest version
        versions = [path for path in (args.triton / result.path.stem).glob("*/model.*") if path.parent.name.isdecimal()]
        print(f"wrote {max(versions, key=lambda path: int(path.parent.name))}")
    return 0


def _from_checkpoint(args: Arguments) -> "Result":
    from pnen_runtime.exports.manifest import read_manifest

    from ..interface import export
    from ..request import Result

    own = ("ckpt", "earlier", "output")
    flags = {name: value for name, value in vars(args).items() if name not in own and value is not None}
    path = export(args.ckpt, args.output and f"{args.output}/", **flags)
    manifest = read_manifest(path)
    return Result(path, manifest, manifest.all_variants())


def _from_export(args: Arguments) -> "Result":
    from ..plans import PlanOptions
    from ..request import Request, on_device
    from ..retarget import retarget

    plan = PlanOptions(
        args.require_tensorrt,
        args.max_side,
        args.workspace,
        args.timing_cache,
        args.hardware_compatible,
        args.version_compatible,
        args.builder,
        for_triton=args.triton is not None,
    )
    request = Request(
        args.earlier,
        args.output,
        args.fp16,
        args.int8,
        images=args.images,
        min_psnr=args.min_psnr,
        plan=plan,
        frames=args.frames,
    )
    with on_device(args.device):
        return retarget(request)


if __name__ == "__main__":
    sys.exit(main())
