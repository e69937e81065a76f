"""onnxruntime on an NVIDIA GPU."""

import contextlib
import io
from pathlib import Path

from ..errors import PnenError
from ..exports.manifest import Manifest, Variant
from .base import Backend, Unavailable
from .gpu import check_cuda, find_gpu, numbers
from .session import Session, onnxruntime

PROVIDER = "CUDAExecutionProvider"
_FLASH, _EFFICIENT, _UNFUSED = 1, 2, 16  # onnxruntime's AttentionBackend


def provider_options(precision: str) -> dict[str, str]:
    return {
        # TF32 keeps 10 bits, which is not the FP32 that the gate measured. But turning it off takes every tensor-core
        # engine from the convolutions, FP16's too.
        "use_tf32": "0" if precision == "fp32" else "1",
        "cudnn_conv_algo_search": "HEURISTIC",  # the exhaustive default runs again for each new image size
        "arena_extend_strategy": "kSameAsRequested",
        # From compute capability 9.0 on it would prefer cuDNN's attention, which is planned for each shape.
        "sdpa_kernel": str(_FLASH | _EFFICIENT | _UNFUSED),
    }


def _check_cudnn(site: Path) -> None:
    if all(any(site.glob(f"nvidia_cudnn_cu{major}-*.dist-info")) for major in (12, 13)):
        raise PnenError(
            "nvidia-cudnn-cu12 and nvidia-cudnn-cu13 are both installed, and overwrite each other: "
            "uninstall both, then install the one for onnxruntime's CUDA (docs/gpu.md)"
        )


def probe() -> str:
    ort = onnxruntime()
    if PROVIDER not in ort.get_available_providers():
        raise Unavailable("onnxruntime-gpu is not installed: install pnen with the extra [gpu]")
    try:
        gpu = find_gpu()
    except Unavailable as error:  # whoever installed the GPU package expects a GPU
        raise PnenError(str(error)) from error
    check_cuda("onnxruntime-gpu", next(iter(numbers(getattr(ort, "cuda_version", None) or "")), None), gpu)
    _check_cudnn(Path(ort.__file__).parents[1])
    return f"onnxruntime {ort.__version__} on {gpu.name}"


def open_backend(variant: Variant, manifest: Manifest, folder: Path, threads: int | None) -> Backend:
    probe()
    with contextlib.redirect_stdout(io.StringIO()):  # it prints what it misses, and stdout may be a picture
        onnxruntime().preload_dlls()  # finds CUDA and cuDNN in NVIDIA's pip packages
    providers = [(PROVIDER, provider_options(variant.precision))]
    backend = Session(variant.graph.verified(folder), threads, lambda _: providers, manifest.verified_weights(folder))
    if PROVIDER not in backend.session.get_providers():  # onnxruntime drops to the CPU without an error
        raise PnenError("onnxruntime cannot start CUDA; are the CUDA and cuDNN versions that it needs installed?")
    return backend
