"""`--frames`: a graph and a plan for 8-bit frames of one size. Needs neither torch nor onnx."""

from dataclasses import replace

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import NOT_VALIDATED, Check, Frames, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec

from ..checking.gate import blocks_export, describe_failure
from ..package.staging import Stage
from ..plans import PlanOptions, frame_plan
from .gate import FrameGate
from .graph import for_frames

Size = tuple[int, int]
"""Width and height."""


def check_size(size: Size, spec: ModelSpec) -> None:
    if spec.max_side and max(size) > spec.max_side:
        raise PnenError(f"--frames {size[0]}x{size[1]} is too large: this graph takes {spec.max_side} pixels a side")
    if size[0] * size[1] * spec.scale**2 * spec.channels >= 2**31:
        raise PnenError(f"--frames {size[0]}x{size[1]} is too large: a result must have fewer than 2^31 samples")


def with_frames(
    manifest: Manifest, source: Variant, size: Size, staged: Stage, options: PlanOptions | None
) -> Manifest:
    """Wrap the graph of `source`, a variant for TensorRT, and with `options` build its plan.

    What the manifest already has for that graph and size stays, unless a new plan replaces it.
    """
    content = for_frames((staged.folder / source.graph.name).read_bytes(), manifest.model)
    graph = staged.write(staged.free_name(".frames.onnx"), content)
    unchecked = Check(min_psnr=source.check.min_psnr, simulated_psnr=source.check.simulated_psnr)
    on_tensorrt = replace(source, graph=graph, check=unchecked)
    frames = manifest.frames
    if not frames or (frames.width, frames.height, frames.variants[0].graph) != (*size, graph):
        frames = Frames(*size, (on_tensorrt, *_on_onnxruntime(on_tensorrt, source, manifest)))
    if options and (plan := frame_plan(manifest, on_tensorrt, size, staged, options)):
        frames = replace(frames, plan=plan, variants=(on_tensorrt, *frames.variants[1:]))
    return replace(manifest, frames=frames)


def _on_onnxruntime(wrapped: Variant, source: Variant, manifest: Manifest) -> list[Variant]:
    """Our kernels are faster on a CPU, so there it runs only by name. Only TensorRT gains from this form of INT8."""
    spec = manifest.model
    inner = next(v.bytes_per_pixel for v in manifest.variants if (v.backend, v.graph) == ("cpu", source.graph))
    memory = inner + 8 * spec.channels * (1 + spec.scale**2)  # two more planes of floats at each end
    memory += 8 * (spec.input_channels - spec.channels)  # the last state and the next
    cpu = replace(wrapped, backend="cpu", bytes_per_pixel=memory, auto=False)
    if source.precision == "int8":
        return [cpu]
    on_webgpu = [  # its FP16 has a simulation of its own
        replace(cpu, backend="webgpu", auto=True, check=replace(cpu.check, simulated_psnr=v.check.simulated_psnr))
        for v in manifest.variants
        if (v.backend, v.graph) == ("webgpu", source.graph)
    ]
    return [replace(cpu, backend="cuda", auto=True), *on_webgpu, cpu]


def gated(manifest: Manifest, gate: FrameGate, staged: Stage, excuse: str | None = None) -> Manifest:
    """With the variants for frames checked. One that cannot run here keeps what an earlier gate found."""
    assert manifest.frames
    variants = []
    for earlier in manifest.frames.variants:
        variant = gate.check(earlier, manifest.for_frames(), staged.folder, excuse).variant
        if earlier.check.status != NOT_VALIDATED and variant.check.status == NOT_VALIDATED:
            variant = earlier
        if blocks_export(variant):
            raise PnenError(describe_failure(variant))
        variants.append(variant)
    return replace(manifest, frames=replace(manifest.frames, variants=tuple(variants)))
