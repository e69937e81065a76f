"""Taking an earlier export to this machine: building its plan and checking it again. Needs no torch."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from pnen_calibration import samples as sample_images
from pnen_runtime.backends import open_variant
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.finding import open_export
from pnen_runtime.exports.manifest import NOT_VALIDATED, File, Manifest, Plan, Variant, read_manifest
from pnen_training.data.tasks import Task

from .checking.gate import Gate, blocks_export, describe_failure, gates, judged, remembered, without_blow_ups
from .checking.ordering import by_speed
from .frames import FrameGate, check_size, gated, with_frames
from .package.implied import with_webgpu
from .package.packing import copy_whole
from .package.staging import stage
from .plans import can_build, preferred, with_plan
from .request import Request, Result


def retarget(request: Request) -> Result:
    """The reference is the portable graph on the CPU, which the export has shown to match PyTorch."""
    export = open_export(request.source)
    if export.problem or not (path := export.folder / f"{export.name}.json").exists():
        raise PnenError(export.problem or f"{request.source} has no manifest beside it; copy the whole export")
    manifest = with_webgpu(read_manifest(path))
    _target(manifest, request, "fp32")  # refuses early
    build_plan = can_build(request.plan)
    spec = manifest.model
    if request.frames:
        check_size(request.frames, spec)
    if request.images:
        samples = sample_images.from_folder(request.images, spec.channels)
    else:
        samples = sample_images.built_in(Task(spec.task, manifest.about.get("task_options", {})), spec.channels)
    if request.min_psnr is not None:
        limits = gates(request.min_psnr, any(variant.precision in ("fp16", "int8") for variant in manifest.variants))
        manifest = replace(manifest, variants=tuple(judged(v, limits[v.precision]) for v in manifest.variants))
        if frames := manifest.frames:
            variants = tuple(judged(v, limits[v.precision]) for v in frames.variants)
            manifest = replace(manifest, frames=replace(frames, variants=variants))

    with (
        stage(request.destination(path, manifest.about.get("checkpoint_sha256")), export.name) as staged,
        ExitStack() as opened,
    ):
        manifest = replace(manifest, plan=_kept(manifest.plan, export.folder, build_plan))
        if frames := manifest.frames:
            manifest = replace(manifest, frames=replace(frames, plan=_kept(frames.plan, export.folder, build_plan)))
        manifest = copy_whole(manifest, export.folder, staged)
        if build_plan:
            manifest = with_plan(manifest, _target(manifest, request), staged, request.plan)
        if size := request.frames or (frames and (frames.width, frames.height)):
            # Checking an export again must not change its graph for frames, which its plan was built from.
            unchanged = frames and not (build_plan or request.frames)
            target = _target(manifest, request, frames.variants[0].precision if frames and unchanged else None)
            manifest = with_frames(manifest, target, size, staged, request.plan if build_plan else None)
        portable = Variant("cpu", "fp32", manifest.portable, bytes_per_pixel=1)
        # It stays open: the gate runs it again, in a plan's tiles, when it comes to the plan.
        reference = remembered(opened.enter_context(closing(open_variant(portable, manifest, staged.folder))).run)
        samples = without_blow_ups(samples, spec, reference, export.name)
        gate = Gate(spec, samples, reference, manifest.portable.name)

        checked, kept = [], []
        for earlier in manifest.variants:
            variant = gate.check(earlier, manifest, staged.folder, _excuse(earlier, manifest, request)).variant
            checked.append(variant)
            is_reference = (variant.backend, variant.graph) == ("cpu", manifest.portable)
            knows_more = earlier.check.status != NOT_VALIDATED and variant.check.status == NOT_VALIDATED
            kept.append(earlier if knows_more or is_reference else variant)
            if failed := next((v for v in (variant, kept[-1]) if blocks_export(v)), None):
                raise PnenError(f"{describe_failure(failed)}; to find the layer, export the checkpoint on this machine")
        manifest = replace(manifest, variants=tuple(kept))
        if manifest.about.get("order") == "measured":  # on another machine
            manifest = by_speed(manifest, staged.folder)
        if frames := manifest.frames:
            frame_gate = FrameGate(spec, samples, reference, manifest.portable.name)
            manifest = gated(manifest, frame_gate, staged, _excuse(frames.variants[0], manifest, request))
            checked += manifest.for_frames().variants
        staged.publish(manifest)
    return Result(staged.destination / path.name, manifest, tuple(checked))


def _excuse(variant: Variant, manifest: Manifest, request: Request) -> str | None:
    """INT8 ranges only hold for images like those they came from."""
    unfair = variant.precision == "int8" and manifest.about.get("images") == "own" and not request.images
    return "it was calibrated on your images, so checking it needs --images" if unfair else None


def _kept(plan: Plan | None, folder: Path, rebuilding: bool) -> Plan | None:
    """The earlier plan stays until a new one is built. A damaged one is an error only if nothing will replace it."""
    if plan is None or not (path := folder / plan.file.name).exists():
        return None
    return plan if not rebuilding or File.of(path) == plan.file else None


def _target(manifest: Manifest, request: Request, otherwise: str | None = None) -> Variant:
    """The variant that a plan is built from: in the precision that is asked for, or `otherwise`, or the preferred."""
    wanted = "int8" if request.int8 else "fp16" if request.fp16 else otherwise
    if wanted is None:
        return preferred(manifest, request.plan)
    for variant in manifest.variants:
        if variant.backend == "tensorrt" and variant.precision == wanted:
            return variant
    raise PnenError(f"{request.source} has no {wanted} graph: export the checkpoint again with --{wanted}")
