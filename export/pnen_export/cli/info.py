"""`pnen-info`"""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pnen_runtime import native
from pnen_runtime.choices import BACKENDS
from pnen_runtime.cli import console
from pnen_runtime.cli.catalogue import model_list
from pnen_runtime.cli.parsing import Arguments, command, option
from pnen_runtime.cli.values import MODEL
from pnen_runtime.errors import PnenError
from pnen_runtime.version import __version__

if TYPE_CHECKING:
    from pnen_runtime.exports.finding import Export
    from pnen_runtime.exports.manifest import Variant

EXAMPLES = """examples:
  pnen-info
  pnen-info --check                 does my GPU work, and how fast?
  pnen-info l0.json
  cc app.c $(pnen-info --cflags --libs)
  FREI0R_PATH=$(pnen-info --frei0r) ffmpeg -i in.mp4 -vf frei0r=pnen out.mp4"""


def main(argv: Sequence[str] | None = None) -> int:
    return console.invoke(_show, argv)


@command("pnen-info", EXAMPLES)
@click.argument("file", type=MODEL, required=False)
@option("--check", is_flag=True, help="run FILE, or every shipped model, on each back end that works: PSNR and speed")
@option("--json", is_flag=True, help="with --check: print the result as JSON, for a report")
@option("--cflags", is_flag=True, help="print the compiler flags for libpnen")
@option("--libs", is_flag=True, help="print the linker flags for libpnen")
@option("--frei0r", is_flag=True, help="print the folder of the frei0r plug-in, for FREI0R_PATH")
def _show(args: Arguments) -> int:
    """Show which back ends work here, or what FILE contains: weights, an ONNX file, an export or a shipped model."""
    if args.json and not args.check:
        raise click.UsageError("--json goes with --check")
    if args.check:
        if args.cflags or args.libs or args.frei0r:
            raise click.UsageError("--check takes no --cflags, --libs or --frei0r")
        from .check import report_checkup

        return report_checkup(args.file, args.json)
    if args.frei0r:
        if args.file or args.cflags or args.libs:
            raise click.UsageError("--frei0r takes no FILE, --cflags or --libs")
        print(native.frei0r_folder())
    elif args.cflags or args.libs:
        if args.file:
            raise click.UsageError("--cflags and --libs take no FILE")
        print(*([native.compile_flags()] if args.cflags else []), *([native.link_flags()] if args.libs else []))
    elif args.file is None:
        _show_machine()
    else:
        return _show_file(args.file)
    return 0


def _show_machine() -> None:
    from pnen_runtime.backends import probe, probe_kernels
    from pnen_runtime.cli.report import table
    from pnen_runtime.tensorrt.libraries import library

    def status(find: Callable[[], object]) -> list[str]:
        try:
            return ["yes", str(find())]
        except PnenError as error:
            return ["no", str(error)]

    rows = [[backend, *status(partial(probe, backend))] for backend in BACKENDS]
    rows += [[f"cpu kernels, {name}", *status(partial(probe_kernels, name))] for name in ("fp32", "bf16")]
    rows.append(["plans for RTX cards", *status(partial(library, "rtx"))])
    print(f"pnen {__version__}\n\n{model_list()}\n")
    print(table([["back end", "works", ""], *rows]))


def _show_file(source: str) -> int:
    from pnen_runtime.errors import NoExport
    from pnen_runtime.exports.finding import open_export

    try:
        return _show_export(open_export(source))
    except NoExport:
        from pnen_runtime.cli.report import table
        from pnen_training.weight_files import is_onnx

        facts = _of_onnx(Path(source)) if is_onnx(Path(source)) else _of_checkpoint(source)
    print(table([[name, _plain(value)] for name, value in facts.items()]))
    return 0


def _show_export(export: "Export") -> int:
    from pnen_runtime.cli.report import table, variant_table

    manifest, problems = export.manifest, [export.problem] if export.problem else []
    facts = vars(manifest.model) | manifest.about
    facts["strength"] = (strength := manifest.model.strength) and f"{strength.low:g} to {strength.high:g}"
    facts["attention"] = facts["attention"] != "none" and facts["attention"]
    facts["plan"] = vars(manifest.plan) | {"file": manifest.plan.file.name} if manifest.plan else "none"
    if frames := manifest.frames:
        facts["frames"] = f"{frames.width}×{frames.height}, {frames.plan.file.name if frames.plan else 'no plan'}"
    print(table([[name, _plain(value)] for name, value in facts.items() if value]), end="\n\n")
    print(variant_table([_as_recorded(variant) for variant in manifest.all_variants()]))
    for file in sorted(manifest.files(), key=lambda file: file.name):
        try:
            file.verified(export.folder)
        except PnenError as error:
            problems.append(str(error))
    if not problems:
        print("\nits files are intact")
    for problem in problems:
        console.log.error("error: %s", problem)
    return 1 if problems else 0


def _as_recorded(variant: "Variant") -> "Variant":
    """Why a variant was not validated is a fact about the machine that exported it, and may be false of this one."""
    from pnen_runtime.exports.manifest import NOT_VALIDATED

    if variant.check.status != NOT_VALIDATED or not variant.check.note:
        return variant
    return replace(variant, check=replace(variant.check, note="it could not run on the machine that exported it"))


def _of_checkpoint(source: str) -> dict[str, object]:
    from pnen_training.checkpoint import describe_model, read_checkpoint

    checkpoint = read_checkpoint(source)
    model = checkpoint.model
    facts = {"task": checkpoint.task, "parameters": f"{sum(p.numel() for p in model.parameters()):,}"}
    facts |= describe_model(model) | checkpoint.history
    if model.unsafe_types:
        facts["not safe in"] = [str(dtype).removeprefix("torch.") for dtype in model.unsafe_types]
    return facts | {"resumable": f"at step {checkpoint.resume['step']}" if checkpoint.resume else "no"}


def _of_onnx(path: Path) -> dict[str, object]:
    from ..sources.theirs.onnx_file import read_onnx

    file = read_onnx(path)
    return {
        "file": f"ONNX, {file.stored_as}; not yet exported",
        "channels": file.channels or "not declared",
        "size": f"{file.size[1]}×{file.size[0]}" if file.size else "any",
        "parameters": f"{file.parameters:,}",
        "operators": dict(Counter(node.op_type for node in file.model.graph.node).most_common()),
    }


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_plain(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{' '.join(map(_plain, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    sys.exit(main())
