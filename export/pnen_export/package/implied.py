"""WebGPU's variants, which run the standard graphs that plans are built from."""

from dataclasses import replace

from pnen_runtime.exports.manifest import Check, File, Manifest, Variant

HALF_SUMS_DB = 20.0
"""WebGPU keeps the sums of an FP16 graph in FP16, and tensor cores do not. It costs our models up to this much."""


def _twin(source: Variant, manifest: Manifest, fp16_psnr: float | None, fp16_graph: File | None) -> Variant:
    source = replace(source, graph=fp16_graph) if fp16_graph and source.precision == "fp16" else source
    simulated = source.check.simulated_psnr
    if source.precision == "fp16" and simulated is not None:
        simulated = round(max(0.0, simulated - HALF_SUMS_DB if fp16_psnr is None else fp16_psnr), 2)
    # A plan fuses its attention, and the CPU provider does not.
    memory = max(variant.bytes_per_pixel for variant in manifest.variants if variant.graph == source.graph)
    check = Check(min_psnr=source.check.min_psnr, simulated_psnr=simulated)
    return replace(source, backend="webgpu", bytes_per_pixel=memory, check=check)


def with_webgpu(manifest: Manifest, fp16_psnr: float | None = None, fp16_graph: File | None = None) -> Manifest:
    """Unless it lists WebGPU, twins of TensorRT's FP16 and FP32 variants follow those for NVIDIA's GPUs.

    `fp16_psnr` is the score of a simulation with FP16 sums, if there has been one, and `fp16_graph` the graph of that,
    if it needs more layers in FP32 than TensorRT does.
    """
    variants = manifest.variants
    sources = [v for v in variants if v.backend == "tensorrt" and v.precision != "int8" and v.check.trusted]
    if not sources or any(variant.backend == "webgpu" for variant in variants):
        return manifest
    after = 1 + max(index for index, variant in enumerate(variants) if variant.backend in ("tensorrt", "cuda"))
    twins = (_twin(source, manifest, fp16_psnr, fp16_graph) for source in sources)
    return replace(manifest, variants=(*variants[:after], *twins, *variants[after:]))
