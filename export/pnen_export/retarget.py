"""Taking an earlier export to this machine: building its plan and checking it again. Needs no torch."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from pnen_calibration import samples as sample_images
from pnen_runtime.backends import open_variant
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.export_files import open_export
from pnen_runtime.exports.manifest import NOT_VALIDATED, File, Manifest, Variant, read_manifest
from pnen_training.data.tasks import Task

from .gate import Gate, blocks_export, describe_failure, gates, judged, without_blow_ups
from .ordering import by_speed
from .packing import copy_whole
from .plans import can_build, preferred, with_plan
from .request import Request, Result
from .staging import stage


def retarget(request: Request) -> Result:
    """The reference is the portable graph on the CPU, which the export has shown to match PyTorch."""
    export = open_export(request.source)
    if export.problem or not (path := export.folder / f"{export.name}.json").exists():
        raise PnenError(export.problem or f"{request.source} has no manifest beside it; copy the whole export")
    manifest = read_manifest(path)
    _plan_variant(manifest, request)  # refuses early
    build_plan = can_build(request.plan)
    spec = manifest.model
    if request.images:
        samples = sample_images.from_folder(request.images, spec.channels)
    else:
        samples = sample_images.built_in(Task(spec.task, manifest.about.get("task_options", {})), spec.channels)
    if request.min_psnr is not None:
        limits = gates(request.min_psnr, any(variant.precision in ("fp16", "int8") for variant in manifest.variants))
        manifest = replace(manifest, variants=tuple(judged(v, limits[v.precision]) for v in manifest.variants))

    with (
        stage(request.destination(path, manifest.about.get("checkpoint_sha256")), export.name) as staged,
        ExitStack() as opened,
    ):
        if manifest.plan and not _keeps(export.folder / manifest.plan.file.name, manifest.plan.file, build_plan):
            manifest = replace(manifest, plan=None)
        manifest = copy_whole(manifest, export.folder, staged)
        if build_plan:
            asked = request.fp16 or request.int8
            target = _plan_variant(manifest, request) if asked else preferred(manifest, request.plan)
            manifest = with_plan(manifest, target, staged, request.plan)
        portable = Variant("cpu", "fp32", manifest.portable, bytes_per_pixel=1)
        # It stays open: the gate runs it again, in a plan's tiles, when it comes to the plan.
        reference = opened.enter_context(closing(open_variant(portable, manifest, staged.folder)))
        gate = Gate(
            spec, without_blow_ups(samples, spec, reference.run, export.name), reference.run, manifest.portable.name
        )

        checked, kept = [], []
        for earlier in manifest.variants:
            # INT8 ranges only hold for images like those they came from.
            unfair = earlier.precision == "int8" and manifest.about.get("images") == "own" and not request.images
            excuse = "it was calibrated on your images, so checking it needs --images" if unfair else None
            variant = gate.check(earlier, manifest, staged.folder, excuse).variant
            checked.append(variant)
            is_reference = (variant.backend, variant.graph) == ("cpu", manifest.portable)
            knows_more = earlier.check.status != NOT_VALIDATED and variant.check.status == NOT_VALIDATED
            kept.append(earlier if knows_more or is_reference else variant)
            if failed := next((v for v in (variant, kept[-1]) if blocks_export(v, manifest)), None):
                raise PnenError(f"{describe_failure(failed)}; to find the layer, export the checkpoint on this machine")
        manifest = replace(manifest, variants=tuple(kept))
        if manifest.about.get("order") == "measured":  # on another machine
            manifest = by_speed(manifest, staged.folder)
        staged.publish(manifest)
    return Result(staged.destination / path.name, manifest, tuple(checked))


def _keeps(path: Path, plan: File, rebuilding: bool) -> bool:
    """The earlier plan stays until a new one is built. A damaged one is an error only if nothing will replace it."""
    return path.exists() and (not rebuilding or File.of(path) == plan)


def _plan_variant(manifest: Manifest, request: Request) -> Variant:
    wanted = "int8" if request.int8 else "fp16" if request.fp16 else None
    for variant in manifest.variants:
        if variant.backend == "tensorrt" and wanted in (None, variant.precision):
            return variant
    raise PnenError(f"{request.source} has no {wanted} graph: export the checkpoint again with --{wanted}")
