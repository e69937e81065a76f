"""From an ONNX graph to a plan. TensorRT and TensorRT-RTX take the same calls, but for the target and the cache."""

import logging
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from pnen_runtime.atomic import atomic_write
from pnen_runtime.cache import cache_folder
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.spec import INPUT
from pnen_runtime.tensorrt.gpu import TURING, find_gpu, numbers
from pnen_runtime.tensorrt.libraries import Library, library, succeeded

from .options import PlanOptions

log = logging.getLogger("pnen")


@dataclass(frozen=True)
class Target:
    """The GPUs that a plan is for, as the manifest records them."""

    gpu: str
    compute_capability: str
    hardware_compatible: bool


RTX_CARDS = Target("RTX cards from Ampere on", "8.0 8.6 8.9 12.0", hardware_compatible=True)
"""TensorRT-RTX's default. NVIDIA advises a plan of its own for Turing."""


@dataclass(frozen=True)
class Compiled:
    content: bytes
    side: int
    activation_bytes: int | None
    """At the largest shape, if the builder said."""


def target_of(builder: str, options: PlanOptions) -> Target:
    if builder == "tensorrt":
        return Target(find_gpu().name, find_gpu().compute_capability, options.hardware_compatible)
    with suppress(PnenError):
        if numbers(find_gpu().compute_capability) == TURING and not options.hardware_compatible:
            return Target("Turing cards", "7.5", hardware_compatible=False)
    return RTX_CARDS


def profile(channels: int, side: int) -> list[tuple[int, ...]]:
    """The smallest, the tuned and the largest input shape."""
    return [(1, channels, length, length) for length in (1, math.ceil(side * 3 / 4), side)]


def compile_graph(
    builder: str, path: Path, side: int, options: PlanOptions, fixed: Mapping[str, tuple[int, ...]] | None = None
) -> Compiled:
    """For any input up to `side`, or for inputs of `fixed` shapes. Raises OutOfMemory if a smaller one may work."""
    found, graph = library(builder), path.read_bytes()  # the parser points into it until the build ends
    trt, target = found.trt, target_of(builder, options)
    with found.explained(f"{found} cannot build {path.name}") as notes:
        maker = trt.Builder(found.logger)
        # Strongly typed, so there are no precision flags: the types are in the graph.
        network = maker.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
        parser = trt.OnnxParser(network, found.logger)
        if not parser.parse(graph):
            raise ValueError(parser.get_error(0))
        config, shapes = _config(trt, maker, options), maker.create_optimization_profile()
        for name, shape in (fixed or {INPUT: ()}).items():
            shapes.set_shape(name, *([shape] * 3 if shape else profile(network.get_input(0).shape[1], side)))
        config.add_optimization_profile(shapes)
        if builder == "tensorrt":
            content = _build_on_this_gpu(found, maker, network, config, options)
        else:
            if target != RTX_CARDS:
                config.num_compute_capabilities = 1
                succeeded(config.set_compute_capability(trt.ComputeCapability.SM75, 0))
            content = bytes(succeeded(maker.build_serialized_network(network, config)))
    sizes = re.findall(r"Total Activation Memory: (\d+)", "\n".join(notes))
    return Compiled(content, side, max(map(int, sizes), default=None))


def _config(trt: Any, maker: Any, options: PlanOptions) -> Any:
    config = maker.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)  # it keeps 10 bits, which is not the FP32 that the gate asks for
    # Without this, which came with TensorRT 10.10, a small tile may take the memory of the largest.
    if (resize := getattr(trt.PreviewFeature, "RUNTIME_ACTIVATION_RESIZE_10_10", None)) is not None:
        config.set_preview_feature(resize, True)
    if options.workspace_mib:
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, options.workspace_mib << 20)
    if options.version_compatible:
        config.set_flag(trt.BuilderFlag.VERSION_COMPATIBLE)
    return config


def _build_on_this_gpu(found: Library, maker: Any, network: Any, config: Any, options: PlanOptions) -> bytes:
    """TensorRT times its kernels, and a cache keeps the timings for one version and device."""
    if options.hardware_compatible:
        config.hardware_compatibility_level = found.trt.HardwareCompatibilityLevel.AMPERE_PLUS
    device = find_gpu().name.replace("/", "-")
    path = options.timing_cache or cache_folder() / "tensorrt" / f"{found.version}-{device}.cache"
    timings = _attached(config, path.read_bytes() if os.access(path, os.R_OK) else b"")
    if timings is None and not options.timing_cache:  # ours is of another card of that name, or another build
        timings = _attached(config, b"")
    if timings is None:
        raise PnenError(f"the timing cache {path} is damaged, or of another TensorRT or GPU")
    content = bytes(succeeded(maker.build_serialized_network(network, config)))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(bytes(timings.serialize()))
    except (OSError, PnenError) as error:
        log.warning("the timing cache is not kept: %s", first_line(error))
    return content


def _attached(config: Any, stored: bytes) -> Any:
    """The timing cache that `config` now has, or None if it refuses this one."""
    timings = config.create_timing_cache(stored)
    return timings if timings is not None and config.set_timing_cache(timings, ignore_mismatch=False) else None


def load_lean_runtime(found: Library) -> None:
    """A version-compatible plan holds a copy of it. The builder finds that of a wheel only once it has been loaded."""
    try:
        import_module("tensorrt_lean_libs")
    except ImportError as error:
        if found.cuda_major:  # any other installation has it on the library path
            wheel = f"tensorrt-lean-cu{found.cuda_major}-libs=={found.version}"
            raise PnenError(f"--version-compatible needs TensorRT's lean runtime: pip install {wheel}") from error
