"""Any maker's GPU, through onnxruntime's WebGPU plug-in: on Vulkan, Direct3D 12 or Metal."""

import math
import os
import sys
import threading
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import PnenError
from ..exports.manifest import Manifest, Variant
from ..exports.spec import ModelSpec
from .base import Backend, Unavailable
from .plugins import plugin_devices
from .session import Session, onnxruntime
from .vulkan import Adapter, find_adapter

PROVIDER = "WebGpuExecutionProvider"
ALLOW_SOFTWARE = "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER"
LEAST_BUFFER_LIMIT = 128 << 20
"""What WebGPU promises of every device."""

_turns = threading.RLock()
"""The plug-in records the commands of all its sessions in one encoder, without a lock of its own."""


def _device() -> Any:
    """Any will do: the plug-in chooses the adapter by itself."""
    if not (devices := plugin_devices("webgpu", PROVIDER)):
        raise Unavailable(f"WebGPU finds no GPU; a software device needs {ALLOW_SOFTWARE}=1")
    return devices[0]


@cache
def adapter() -> Adapter:
    hardware = _device().device
    if sys.platform == "linux":
        return find_adapter()
    name = hardware.metadata.get("Description", hardware.vendor)
    return Adapter(name, hardware.type.name != "GPU", LEAST_BUFFER_LIMIT)


def require_gpu() -> None:
    """A software device is far slower than the CPU back ends, so it is for those who name this one."""
    if adapter().software:
        raise Unavailable(f"WebGPU has only a software device, {adapter().name}")


def probe() -> str:
    if (found := adapter()).software and os.environ.get(ALLOW_SOFTWARE) != "1":
        raise Unavailable(f"WebGPU has only a software device, {found.name}, which needs {ALLOW_SOFTWARE}=1")
    return f"onnxruntime {onnxruntime().__version__} on {found.name}{', a software device' * found.software}"


def longest_side(buffer_limit: int, bytes_per_pixel: int, spec: ModelSpec) -> int:
    """That of a tile whose whole working memory would fit in one buffer, so that each of its tensors does."""
    side = math.isqrt(buffer_limit // bytes_per_pixel)
    return max(side - side % spec.align, 3 * spec.context)  # tiles never shrink below that


class _Session(Session):
    def run(self, batch: NDArray[Any], **others: NDArray[Any]) -> NDArray[Any]:
        with _turns:
            return super().run(batch, **others)

    def close(self) -> None:
        with _turns:
            super().close()


def open_backend(variant: Variant, manifest: Manifest, folder: Path, threads: int | None) -> Backend:
    probe()
    graph, weights = variant.graph.verified(folder), manifest.verified_weights(folder)
    # On Vulkan, the plug-in's flash attention adds the weights of each block of keys to the scores of the next.
    if b"MultiHeadAttention" in graph.read_bytes():
        raise Unavailable(f"WebGPU gets the fused attention of {graph.name} wrong")
    with _turns:
        backend = _Session(graph, threads, lambda options: options.add_provider_for_devices([_device()], {}), weights)
    if PROVIDER not in backend.session.get_providers():
        raise PnenError("onnxruntime cannot start WebGPU")
    backend.max_side = longest_side(adapter().buffer_limit, variant.bytes_per_pixel, manifest.model)
    return backend
