"""A model repository for Triton Inference Server."""

import logging
import shutil
import tempfile
from pathlib import Path

from pnen_runtime.atomic import atomic_write
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import Manifest, Plan
from pnen_runtime.exports.spec import INPUT, OUTPUT

log = logging.getLogger("pnen")

CUDA_SETTINGS = (
    "# TF32 is not the FP32 that the gate measured, and an exhaustive search runs again for each image size.",
    "optimization { execution_accelerators { gpu_execution_accelerator {",
    '  name: "cuda" parameters { key: "use_tf32" value: "0" }',
    "} } }",
    # Not among the accelerator's: if a model has any parameters, Triton overwrites that with this or its default.
    'parameters { key: "cudnn_conv_algo_search" value { string_value: "1" } }',
)


def config_text(name: str, manifest: Manifest) -> str:
    """`config.pbtxt`: what the model fixes, and then what the user may change."""
    rest = (f"# When this was written, the plan needed {_needs(manifest.plan)}.",) if manifest.plan else CUDA_SETTINGS
    return _fixed_text(name, manifest) + "\n".join(rest) + "\n"


def _needs(plan: Plan) -> str:
    version = f"{plan.tensorrt} or later" if plan.version_compatible else f"{plan.tensorrt} exactly"
    capability = "8.0 or later" if plan.hardware_compatible else plan.compute_capability
    return f"a server with TensorRT {version}, on a GPU of compute capability {capability}"


def _fixed_text(name: str, manifest: Manifest) -> str:
    """The plan's profile has batch 1, and images differ in size, so there is no batching."""
    spec, plan = manifest.model, manifest.plan
    dims = f"[1, {spec.channels}, -1, -1]"
    facts = {"scale": spec.scale, "tile_align": spec.align, "tile_context": spec.context}
    lines = [
        'name: "{}"'.format(name.replace("\\", "\\\\").replace('"', '\\"')),
        f'platform: "{"tensorrt_plan" if plan else "onnxruntime_onnx"}"',
        "max_batch_size: 0",
        f'input {{ name: "{INPUT}" data_type: TYPE_FP32 dims: {dims} }}',
        f'output {{ name: "{OUTPUT}" data_type: TYPE_FP32 dims: {dims} }}',
        *(
            f'parameters {{ key: "pnen_{key}" value {{ string_value: "{value}" }} }}'
            for key, value in (facts | ({"max_side": plan.max_side} if plan else {})).items()
        ),
    ]
    return "\n".join(lines) + "\n"


def write_repository(repository: Path, manifest_path: Path, manifest: Manifest) -> Path:
    """Add the plan, or else the portable graph, as the model's next version. Earlier versions stay."""
    if manifest.plan and manifest.plan.builder != "tensorrt":
        raise PnenError(
            f"Triton cannot load {manifest.plan.file.name}, a TensorRT-RTX plan: build one with --builder tensorrt, "
            "or remove it to serve the ONNX graph"
        )
    folder = repository / manifest_path.stem
    file, served = (manifest.plan.file, "model.plan") if manifest.plan else (manifest.portable, "model.onnx")
    config, text = folder / "config.pbtxt", config_text(folder.name, manifest)
    # The user may have added instance groups and the like; what the model itself fixes must still be there.
    fixed = _squeezed(_fixed_text(folder.name, manifest))
    if config.exists() and not fixed <= _squeezed(config.read_text("utf-8-sig", errors="replace")):
        raise PnenError(f"{config} does not fit this export, and will not be replaced: move it away")
    folder.mkdir(parents=True, exist_ok=True)
    version = 1 + max((int(path.name) for path in folder.iterdir() if path.name.isdecimal()), default=0)
    with tempfile.TemporaryDirectory(prefix=".pnen-", dir=folder) as hidden:  # a polling server sees whole versions
        (new := Path(hidden, "version")).mkdir()
        shutil.copyfile(file.verified(manifest_path.parent), new / served)
        if not config.exists():
            with atomic_write(config) as stream:
                stream.write(text.encode())
        new.rename(folder / str(version))
    if manifest.plan:
        log.info("version %d of %s needs %s", version, folder.name, _needs(manifest.plan))
    return folder / str(version) / served


def _squeezed(text: str) -> set[str]:
    return {"".join(line.split()) for line in text.splitlines()}
