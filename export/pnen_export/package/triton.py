"""A model repository for Triton Inference Server."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pnen_runtime import native
from pnen_runtime.atomic import atomic_write
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import PASSED, File, Manifest, Plan
from pnen_runtime.exports.spec import INPUT, OUTPUT, ModelSpec

log = logging.getLogger("pnen")

LIBRARY = "libpnen_ops.so"
CUDA_SETTINGS = (
    "# TF32 is not the FP32 that the gate measured, and an exhaustive search runs again for each image size.",
    "optimization { execution_accelerators { gpu_execution_accelerator {",
    '  name: "cuda" parameters { key: "use_tf32" value: "0" }',
    "} } }",
    # Not among the accelerator's: if a model has any parameters, Triton overwrites that with this or its default.
    'parameters { key: "cudnn_conv_algo_search" value { string_value: "1" } }',
)


def config_text(name: str, manifest: Manifest, library: Path | None = None) -> str:
    """`config.pbtxt`: what the model fixes, and then what the user may change. `library` holds the CPU kernels."""
    rest: Sequence[str] = CUDA_SETTINGS
    if library:
        rest = (
            "instance_group { kind: KIND_CPU }",
            "# Triton opens this path as it stands: change it if the server sees the repository elsewhere.",
            f"model_operations {{ op_library_filename: {_quoted(library.as_posix())} }}",
        )
    elif manifest.plan:
        rest = (f"# When this was written, the plan needed {_needs(manifest.plan)}.",)
    return _fixed_text(name, manifest.model, manifest.plan) + "\n".join(rest) + "\n"


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n"))


def _needs(plan: Plan) -> str:
    version = f"{plan.tensorrt} or later" if plan.version_compatible else f"{plan.tensorrt} exactly"
    capability = "8.0 or later" if plan.hardware_compatible else plan.compute_capability
    return f"a server with TensorRT {version}, on a GPU of compute capability {capability}"


def _fixed_text(name: str, spec: ModelSpec, plan: Plan | None) -> str:
    """The plan's profile has batch 1, and images differ in size, so there is no batching."""
    facts = {"scale": spec.scale, "tile_align": spec.align, "tile_context": spec.context}
    lines = [
        f"name: {_quoted(name)}",
        f'platform: "{"tensorrt_plan" if plan else "onnxruntime_onnx"}"',
        "max_batch_size: 0",
        f'input {{ name: "{INPUT}" data_type: TYPE_FP32 dims: [1, {spec.input_channels}, -1, -1] }}',
        f'output {{ name: "{OUTPUT}" data_type: TYPE_FP32 dims: [1, {spec.output_channels}, -1, -1] }}',
        *(
            f'parameters {{ key: "pnen_{key}" value {{ string_value: "{value}" }} }}'
            for key, value in (facts | ({"max_side": plan.max_side} if plan else {})).items()
        ),
    ]
    return "\n".join(lines) + "\n"


def write_repository(repository: Path, manifest_path: Path, manifest: Manifest, device: str | None = None) -> Path:
    """Add the model's next version, for a server on `device`, "cpu" or "gpu". Earlier versions stay.

    A GPU gets the plan and a CPU the kernels' graph, or else either gets the portable graph. Without `device`, the
    server is taken to be like this machine, or to be the one that the config is for.
    """
    folder = repository / manifest_path.stem
    config = folder / "config.pbtxt"
    earlier = config.read_text("utf-8-sig", errors="replace") if config.exists() else None
    had_kernels = earlier is not None and LIBRARY in earlier
    on_cpu = device == "cpu" if device else had_kernels or (earlier is None and not _is_for_a_gpu(manifest))
    kernels, plan = (_kernels_graph(manifest), None) if on_cpu else (None, manifest.plan)
    if plan and plan.builder != "tensorrt":
        raise PnenError(
            f"Triton cannot load {plan.file.name}, a TensorRT-RTX plan: build one with --builder tensorrt, "
            "remove it to serve the ONNX graph, or give --triton-on cpu"
        )
    # The user may have added instance groups and the like; what the model itself fixes must still be there.
    fixed = _squeezed(_fixed_text(folder.name, manifest.model, plan))
    if earlier is not None and not (fixed <= _squeezed(earlier) and had_kernels == bool(kernels)):
        raise PnenError(f"{config} does not fit this export, and will not be replaced: move it away")
    file, served = (plan.file, "model.plan") if plan else (kernels or manifest.portable, "model.onnx")
    library = (folder / LIBRARY).resolve() if kernels else None
    folder.mkdir(parents=True, exist_ok=True)
    version = 1 + max((int(path.name) for path in folder.iterdir() if path.name.isdecimal()), default=0)
    with tempfile.TemporaryDirectory(prefix=".pnen-", dir=folder) as hidden:  # a polling server sees whole versions
        (new := Path(hidden, "version")).mkdir()
        shutil.copyfile(file.verified(manifest_path.parent), new / served)
        if library:  # as a new file, since a running server has the old one mapped
            Path(shutil.copy(native.FOLDER / LIBRARY, hidden)).replace(library)
        if earlier is None:
            with atomic_write(config) as stream:
                stream.write(config_text(folder.name, replace(manifest, plan=plan), library).encode())
        new.rename(folder / str(version))
    if plan:
        log.info("version %d of %s needs %s", version, folder.name, _needs(plan))
    elif library:
        log.info("%s is for a server's CPU, with the kernels in %s; --triton-on gpu is for a GPU", folder.name, library)
    return folder / str(version) / served


def _is_for_a_gpu(manifest: Manifest) -> bool:
    return bool(manifest.plan) or any(v.backend == "cuda" and v.check.status == PASSED for v in manifest.variants)


def _kernels_graph(manifest: Manifest) -> File | None:
    """Triton runs on Linux, so it can load only a library that was built there."""
    usable = (v.graph for v in manifest.variants if v.kernels and v.precision == "fp32" and v.check.status == PASSED)
    return next(usable, None) if sys.platform == "linux" else None


def _squeezed(text: str) -> set[str]:
    return {"".join(line.split()) for line in text.splitlines()}
