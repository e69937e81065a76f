"""Running a plan for frames: through pinned buffers, as a CUDA graph, and with two frames under way at once."""

import os
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int, c_size_t, c_void_p
from functools import partial
from queue import LifoQueue

import numpy as np

from ..errors import OutOfMemory, PnenError
from ..exports.spec import INPUT, NEXT_STATE, OUTPUT, STATE, STRENGTH, state_planes
from . import cudart
from .libraries import Library, quiet_polygraphy, succeeded
from .plan_runner import LoadedPlan, PlanFile

LANES = 2
"""One computes while the other copies."""


class ClipState:
    """What a model with memory keeps of one clip, on the GPU. `event` orders its frames, on any lane."""

    def __init__(self, size: int) -> None:
        self.size, self.fresh, self._process = size, True, os.getpid()
        with ExitStack() as held:
            self.address = cudart.created("cudaMalloc", c_size_t(size))
            held.callback(cudart.attempt, "cudaFree", self.address)  # which waits for the work that uses it
            self.event = cudart.created("cudaEventCreateWithFlags", c_int(cudart.DISABLE_TIMING))
            held.callback(cudart.attempt, "cudaEventDestroy", self.event)
            self._held = held.pop_all()

    def read(self, target: int, stream: int) -> None:
        if self.fresh:
            cudart.call("cudaMemsetAsync", target, c_int(0), c_size_t(self.size), stream)
        else:
            cudart.call("cudaStreamWaitEvent", stream, self.event, c_int(0))
            cudart.copy(target, self.address, self.size, stream)

    def write(self, source: int, stream: int) -> None:
        cudart.copy(self.address, source, self.size, stream)
        cudart.call("cudaEventRecord", self.event, stream)
        self.fresh = False

    def close(self) -> None:
        if os.getpid() == self._process:
            self._held.close()


class _Lane:
    """All that one frame needs on its way. Its addresses never change, which is what a CUDA graph relies on."""

    def __init__(
        self, library: Library, plan: PlanFile, shape: tuple[int, int, int], scale: int, sizes: Mapping[str, int]
    ) -> None:
        """`sizes` are the bytes of the tensors beside the pictures."""
        self._strength: float | None = None
        self._replay: int | None = None
        self._to_capture = plan.builder == "tensorrt"  # TensorRT-RTX does so itself, once its kernels are compiled
        with ExitStack() as held:
            self._plan = LoadedPlan()
            held.callback(self._plan.free)
            self._plan.load(library, plan, replayed=True)
            self.stream = cudart.created("cudaStreamCreateWithFlags", c_int(cudart.NON_BLOCKING))
            held.callback(cudart.attempt, "cudaStreamDestroy", self.stream)
            self.event = cudart.created("cudaEventCreateWithFlags", c_int(cudart.DISABLE_TIMING))
            held.callback(cudart.attempt, "cudaEventDestroy", self.event)
            self.source = cudart.pinned(shape)
            held.callback(cudart.attempt, "cudaFreeHost", self.source.ctypes.data)
            self.target = cudart.pinned((shape[0] * scale, shape[1] * scale, shape[2]))
            held.callback(cudart.attempt, "cudaFreeHost", self.target.ctypes.data)
            self._bind(sizes)
            self._held = held.pop_all()

    def _bind(self, others: Mapping[str, int]) -> None:
        context = self._plan.context
        succeeded(context.set_input_shape(INPUT, (1, *self.source.shape)))
        if STATE in others:
            height, width, channels = self.source.shape
            succeeded(context.set_input_shape(STATE, (1, state_planes(channels), height, width)))
        if (shape := tuple(context.get_tensor_shape(OUTPUT))) != (1, *self.target.shape):
            raise ValueError(f"its output is {shape}, and the manifest promises {(1, *self.target.shape)}")
        sizes = {INPUT: self.source.nbytes, OUTPUT: self.target.nbytes, **others}
        self._addresses = {name: self._plan.buffer(name, size).ptr for name, size in sizes.items()}
        for name, address in self._addresses.items():
            succeeded(context.set_tensor_address(name, address))
        self._plan.give_scratch()

    def enqueue(self, source: int, target: int, strength: float, state: ClipState | None) -> None:
        """Between two addresses, which are pinned or on the GPU."""
        if STRENGTH in self._addresses and strength != self._strength:
            value = np.array([strength], np.float32)  # not pinned, so CUDA has read it when the call returns
            cudart.copy(self._addresses[STRENGTH], value.ctypes.data, value.nbytes, self.stream)
            self._strength = strength
        cudart.copy(self._addresses[INPUT], source, self.source.nbytes, self.stream)
        if state:
            state.read(self._addresses[STATE], self.stream)
        if self._replay:
            cudart.call("cudaGraphLaunch", self._replay, self.stream)
        else:
            succeeded(self._plan.context.execute_async_v3(self.stream))
        cudart.copy(target, self._addresses[OUTPUT], self.target.nbytes, self.stream)
        if state:
            state.write(self._addresses[NEXT_STATE], self.stream)
        if self._to_capture:  # not sooner: the first run does work that a graph cannot hold
            self._to_capture, self._replay = False, self._captured()

    def _captured(self) -> int | None:
        """None for a plan that cannot be captured, such as one with a loop."""
        cudart.call("cudaStreamBeginCapture", self.stream, c_int(cudart.CAPTURE_THREAD_LOCAL))
        try:
            whole = self._plan.context.execute_async_v3(self.stream)
        finally:
            cudart.attempt("cudaStreamEndCapture", self.stream, byref(graph := c_void_p()))
        if not graph.value:
            cudart.attempt("cudaGetLastError")  # which clears it
            return None
        try:
            return cudart.instantiated(graph.value) if whole else None
        finally:
            cudart.attempt("cudaGraphDestroy", graph.value)

    def compute(self, strength: float, state: ClipState | None) -> None:
        self.enqueue(self.source.ctypes.data, self.target.ctypes.data, strength, state)
        cudart.call("cudaStreamSynchronize", self.stream)

    def free(self) -> None:
        cudart.attempt("cudaStreamSynchronize", self.stream)
        if self._replay:
            cudart.attempt("cudaGraphExecDestroy", self._replay)
        self._held.close()


def _free(lanes: list[_Lane], process: int) -> None:
    with quiet_polygraphy():
        while lanes and os.getpid() == process:  # a forked child has no CUDA
            lanes.pop().free()


class FrameRunner:
    """For any thread at any time. The second lane is made when a frame first finds the other busy, if memory allows."""

    max_side = None

    def __init__(
        self,
        library: Library,
        plan: PlanFile,
        shape: tuple[int, int, int],
        scale: int,
        has_strength: bool,
        has_memory: bool,
    ) -> None:
        self._library, self._name = library, plan.name
        self._state_size = 4 * shape[0] * shape[1] * state_planes(shape[2]) * has_memory
        sizes = {STRENGTH: 4 * has_strength, STATE: self._state_size, NEXT_STATE: self._state_size}
        self._new_lane = partial(_Lane, library, plan, shape, scale, {name: n for name, n in sizes.items() if n})
        self._lanes: list[_Lane] = []
        self._idle: LifoQueue[_Lane] = LifoQueue()
        self._most_lanes, self._choosing = LANES, threading.Lock()
        self._free = weakref.finalize(self, _free, self._lanes, os.getpid())
        self._add_lane()

    def _add_lane(self) -> None:
        with self._library.explained(f"{self._name} does not load"), quiet_polygraphy():
            self._lanes.append(self._new_lane())
        self._idle.put(self._lanes[-1])

    @contextmanager
    def _lane(self) -> Iterator[_Lane]:
        with self._choosing:
            if not self._lanes:
                raise PnenError("the plan is closed")
            if self._idle.empty() and len(self._lanes) < self._most_lanes:
                try:
                    self._add_lane()
                except OutOfMemory:
                    self._most_lanes = len(self._lanes)
                    cudart.attempt("cudaGetLastError")
            lane = self._idle.get()
        try:
            with self._library.explained(f"{self._library.product.title} failed"):
                yield lane
        finally:
            self._idle.put(lane)

    def new_state(self) -> ClipState:
        with self._library.explained("a clip's state does not fit"):
            return ClipState(self._state_size)

    def run_frame(
        self, move: Callable[[int, int, Callable[[], None]], None], strength: float, state: ClipState | None
    ) -> None:
        """`move` gets the addresses of two pinned buffers, and the function that fills the second from the first."""
        with self._lane() as lane:
            move(lane.source.ctypes.data, lane.target.ctypes.data, partial(lane.compute, strength, state))

    def run_on_device(self, source: int, target: int, strength: float, stream: int, state: ClipState | None) -> None:
        """Between two contiguous frames on the GPU, in the order of the caller's `stream`. The host does not wait."""
        with self._lane() as lane:
            cudart.follow(lane.stream, stream, lane.event)
            lane.enqueue(source, target, strength, state)
            cudart.follow(stream, lane.stream, lane.event)

    def close(self) -> None:
        with self._choosing:
            for _ in self._lanes:
                self._idle.get()  # waits for a frame that is under way
            self._free()
