"""Running a plan on one stream, with buffers that grow to the largest tile so far.

Polygraphy supplies the CUDA calls. Its runner is not used: it binds a process to one of TensorRT and TensorRT-RTX,
never frees its output, and prints to stdout when it is collected.
"""

import os
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import atomic_write
from ..cache import cache_folder
from ..errors import OutOfMemory, PnenError
from ..exports.spec import INPUT, OUTPUT
from .libraries import Library, quiet_polygraphy, succeeded


@dataclass(frozen=True)
class PlanFile:
    """A plan that libpnen has verified, and found to fit this machine."""

    name: str
    content: bytes
    sha256: str
    builder: str
    version_compatible: bool


class LoadedPlan:
    """What a plan holds on the GPU. It is apart from the runner so that it can be freed when that is collected."""

    def __init__(self) -> None:
        self.runtime: Any = None
        self.engine: Any = None
        self.config: Any = None
        self.context: Any = None
        self.stream: Any = None
        self.buffers: dict[str, Any] = {}
        self.kernels: tuple[Any, Path] | None = None
        """TensorRT-RTX's cache of what it compiled for this GPU, and the file that keeps it."""
        self._process = os.getpid()

    def load(self, library: Library, plan: PlanFile, replayed: bool = False) -> None:
        """With `replayed`, TensorRT-RTX runs the plan as a CUDA graph."""
        trt = library.trt
        self.runtime = trt.Runtime(library.logger)
        self.runtime.engine_host_code_allowed = plan.version_compatible  # such a plan carries its own runtime
        self.engine = succeeded(self.runtime.deserialize_cuda_engine(plan.content))
        ours = trt.ExecutionContextAllocationStrategy.USER_MANAGED  # so that memory follows the tile, not the profile
        if plan.builder == "tensorrt":
            self.context = succeeded(self.engine.create_execution_context(ours))
            return
        self.config = succeeded(self.engine.create_runtime_config())
        self.config.set_execution_context_allocation_strategy(ours)
        if replayed:
            self.config.cuda_graph_strategy = trt.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
        cache = succeeded(self.config.create_runtime_cache())
        kept = cache_folder() / "tensorrt" / f"rtx-{plan.sha256[:32]}.cache"
        with suppress(OSError):
            cache.deserialize(kept.read_bytes())  # it stays empty if the GPU, driver or version is another
        self.config.set_runtime_cache(cache)
        self.context = succeeded(self.engine.create_execution_context(self.config))
        self.kernels = cache, kept

    def buffer(self, name: str, size: int) -> Any:
        from polygraphy.cuda import DeviceArray

        if name not in self.buffers:
            self.buffers[name] = DeviceArray.raw((size,))
        return self.buffers[name].resize((size,))

    def give_scratch(self) -> None:
        """As much as the present input's shape needs."""
        scratch = self.buffer("scratch", self.context.update_device_memory_size_for_shapes())
        self.context.set_device_memory(scratch.ptr, scratch.allocated_nbytes)

    def free_buffers(self) -> None:
        while self.buffers:
            with suppress(Exception), quiet_polygraphy():  # after a CUDA error, freeing fails too
                self.buffers.popitem()[1].free()

    def free(self) -> None:
        if os.getpid() != self._process:  # a forked child has no CUDA
            return
        self.context = None  # in this order: each must not outlive those after it
        self._save_kernels()
        self.config = self.kernels = None
        self.engine = None
        self.runtime = None
        self.free_buffers()
        if self.stream:
            with suppress(Exception), quiet_polygraphy():
                self.stream.free()

    def _save_kernels(self) -> None:
        if self.kernels:
            cache, path = self.kernels
            with suppress(OSError, PnenError, RuntimeError):  # the next start only takes longer
                content = bytes(succeeded(cache.serialize()))
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    file.write(content)


class PlanRunner:
    def __init__(self, library: Library, plan: PlanFile, max_side: int) -> None:
        self.max_side, self._library, self._loaded = max_side, library, LoadedPlan()
        self._free = weakref.finalize(self, self._loaded.free)
        try:
            with library.explained(f"{plan.name} does not load"), quiet_polygraphy():
                from polygraphy.cuda import Stream

                self._loaded.stream = Stream()
                self._loaded.load(library, plan)
        except PnenError:
            self.close()
            raise

    def run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        try:
            with self._library.explained(f"{self._library.product.title} failed"), quiet_polygraphy():
                self._run(batch, result)
        except OutOfMemory:
            self._loaded.free_buffers()  # or a smaller tile would still hold the larger one's
            raise

    def _run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        from polygraphy.cuda import MemcpyKind, wrapper

        context, stream = self._loaded.context, self._loaded.stream
        succeeded(context.set_input_shape(INPUT, batch.shape))
        if (shape := tuple(context.get_tensor_shape(OUTPUT))) != result.shape:
            raise ValueError(f"its output is {shape}, and the manifest promises {result.shape}")
        source, target = self._loaded.buffer(INPUT, batch.nbytes), self._loaded.buffer(OUTPUT, result.nbytes)
        succeeded(context.set_tensor_address(INPUT, source.ptr))
        succeeded(context.set_tensor_address(OUTPUT, target.ptr))
        self._loaded.give_scratch()
        wrapper().memcpy(source.ptr, batch.ctypes.data, batch.nbytes, MemcpyKind.HostToDevice, stream.ptr)
        succeeded(context.execute_async_v3(stream.ptr))
        wrapper().memcpy(result.ctypes.data, target.ptr, result.nbytes, MemcpyKind.DeviceToHost, stream.ptr)
        stream.synchronize()

    def close(self) -> None:
        self._free()
