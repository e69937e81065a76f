"""Giving an export a plan, with TensorRT or TensorRT-RTX. Needs no torch."""

import logging
from dataclasses import replace
from functools import partial

from pnen_runtime.backends import probe_builder
from pnen_runtime.choices import BUILDERS
from pnen_runtime.errors import OutOfMemory, PnenError, Unavailable
from pnen_runtime.exports.manifest import Check, Manifest, Plan, Variant
from pnen_runtime.exports.spec import INPUT, STATE
from pnen_runtime.tensorrt.libraries import library

from ..package.staging import Stage
from . import sizing
from .compiler import Compiled, compile_graph, load_lean_runtime, target_of
from .options import PlanOptions

log = logging.getLogger("pnen")

AUTO: tuple[str, ...] = BUILDERS
"""The builders that `auto` tries."""


def _require(builder: str, options: PlanOptions) -> None:
    if builder == "tensorrt":
        probe_builder(builder)  # it builds on the GPU
        if options.version_compatible:
            load_lean_runtime(library(builder))
        return
    library(builder)
    if options.for_triton:
        raise PnenError("Triton cannot load a TensorRT-RTX plan")
    if options.version_compatible:
        raise PnenError("TensorRT-RTX has no version-compatible plans")


def _choose(options: PlanOptions) -> tuple[str | None, list[PnenError]]:
    """The first builder that works here, and why those before it do not."""
    obstacles: list[PnenError] = []
    for builder in {"auto": AUTO, "none": ()}.get(options.builder, (options.builder,)):
        try:
            _require(builder, options)
            return builder, obstacles
        except PnenError as error:
            obstacles.append(error)
    return None, obstacles


def can_build(options: PlanOptions) -> bool:
    """Whether a builder works here. If not, say so, or refuse if a plan is required or the builder was named."""
    builder, obstacles = _choose(options)
    if builder is None and options.builder != "none":
        reasons = "; ".join(map(str, obstacles))
        if options.required or options.builder != "auto":
            raise PnenError(f"cannot build a plan: {reasons}")
        log.warning("building no plan: %s", reasons)
    elif faults := [str(error) for error in obstacles if not isinstance(error, Unavailable)]:
        log.warning("building with TensorRT-RTX, since %s", "; ".join(faults))
    return builder is not None


def preferred(manifest: Manifest, options: PlanOptions) -> Variant:
    """The lowest precision; but for TensorRT-RTX, FP16 before INT8, which there takes two kernels a convolution."""
    variants = {variant.precision: variant for variant in manifest.variants if variant.backend == "tensorrt"}
    if variants.keys() >= {"fp16", "int8"} and _choose(options)[0] == "rtx":
        log.info("TensorRT-RTX needs more kernels for INT8 than for FP16; for an INT8 plan, add --from with --int8")
        return variants["fp16"]
    return next(iter(variants.values()))


def with_plan(manifest: Manifest, variant: Variant, stage: Stage, options: PlanOptions) -> Manifest:
    """Build the plan for `variant` on the stage, and return the manifest that lists it.

    Unless a plan is required, a failed build is only a warning, and the manifest returns as it was.
    """
    builder, spec = _choose(options)[0], manifest.model
    assert builder, "can_build comes first"
    if options.max_side is not None and options.max_side < (least := sizing.least_side(spec)):
        raise PnenError(f"--max-side must be {least} or more, which is the smallest tile of this model")
    if options.max_side and options.max_side > (spec.max_side or options.max_side):
        raise PnenError(f"--max-side must be {spec.max_side} or less, which is the one size that this graph takes")
    if options.builder == "auto" and builder == "rtx" and manifest.plan and manifest.plan.builder == "tensorrt":
        log.warning("keeping %s, which TensorRT built; --builder rtx would replace it", manifest.plan.file.name)
        return manifest

    found, target = library(builder), target_of(builder, options)
    patience = "; this can take minutes" if builder == "tensorrt" else ""
    log.info("building the %s plan with %s for %s%s", variant.precision, found, target.gpu, patience)
    build = partial(compile_graph, builder, stage.folder / variant.graph.name, options=options)
    try:
        built = (
            build(options.max_side) if options.max_side else sizing.within_budget(spec, variant.bytes_per_pixel, build)
        )
    except PnenError as error:
        cause = f"{error}{_advice(error, options)}"
        if options.required:
            raise PnenError(cause) from error
        log.warning(
            "%s: %s", "keeping the earlier plan" if manifest.plan else "writing the export without a plan", cause
        )
        return manifest

    per_pixel = sizing.measured(spec, built, variant.bytes_per_pixel)
    _report(per_pixel * built.side**2, built.side, spec.tiles, variant, options)
    plan = _written(built, "plan", variant, builder, stage, options)
    variants = (replace(v, bytes_per_pixel=per_pixel) if v == variant else v for v in manifest.variants)
    return replace(manifest, plan=plan, variants=tuple(map(_unchecked, variants)))


def frame_plan(
    manifest: Manifest, variant: Variant, size: tuple[int, int], stage: Stage, options: PlanOptions
) -> Plan | None:
    """Build the plan of a graph for frames of this width and height. Unless one is required, failing is a warning."""
    builder, (width, height) = _choose(options)[0], size
    assert builder, "can_build comes first"
    if manifest.plan and manifest.plan.builder != builder:  # it was kept, and a process should need only one of the two
        log.warning("building no plan for frames, since %s is another builder's", manifest.plan.file.name)
        return None
    log.info("building the %s plan for frames of %d×%d", variant.precision, width, height)
    shapes = {INPUT: (1, height, width, manifest.model.channels)}
    if manifest.model.memory_frames:
        shapes[STATE] = 1, manifest.model.output_channels, height, width
    try:
        built = compile_graph(builder, stage.folder / variant.graph.name, max(size), options, shapes)
    except PnenError as error:
        if options.required:
            raise
        log.warning("building no plan for frames: %s", error)
        return None
    if built.activation_bytes is not None:
        log.info("a frame takes %.0f MiB of GPU memory", built.activation_bytes / 2**20)
    return _written(built, "frames.plan", variant, builder, stage, options)


def _written(built: Compiled, suffix: str, variant: Variant, builder: str, stage: Stage, options: PlanOptions) -> Plan:
    target = target_of(builder, options)
    return Plan(
        stage.write(stage.free_name(f".{suffix}"), built.content),
        variant.precision,
        built.side,
        library(builder).version,
        target.gpu,
        target.compute_capability,
        target.hardware_compatible,
        options.version_compatible,
        builder,
    )


def _advice(error: PnenError, options: PlanOptions) -> str:
    if options.workspace_mib and (isinstance(error, OutOfMemory) or "workspace" in str(error)):
        return "; raise --workspace or lower --max-side"
    return "; lower --max-side" if isinstance(error, OutOfMemory) else ""


def _report(size: int, side: int, tiles: bool, variant: Variant, options: PlanOptions) -> None:
    takes = f"{'tiles' if tiles else 'whole images'} of up to {side}×{side}"
    if size <= sizing.BUDGET or options.max_side:
        log.info("the plan takes %s, in %.2f GiB of GPU memory", takes, size / 2**30)
        return
    advice = "; with --fp16, attention is fused and needs far less" if variant.precision == "fp32" else ""
    least = (
        f"this model's smallest tile, {side}×{side}, needs" if tiles else f"this model cannot be tiled: {takes} need"
    )
    log.warning("%s %.1f GiB of GPU memory%s", least, size / 2**30, advice if tiles else "; --max-side lowers that")


def _unchecked(variant: Variant) -> Variant:
    """What the gate found for an earlier plan says nothing of this one."""
    if variant.backend != "tensorrt":
        return variant
    return replace(variant, check=Check(min_psnr=variant.check.min_psnr, simulated_psnr=variant.check.simulated_psnr))
