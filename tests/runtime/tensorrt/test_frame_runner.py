"""The order of our CUDA calls around a plan for frames, with doubles. These are not tests of CUDA or of TensorRT.

The double of CUDA does a stream's work only when that is waited for, so a missing wait gives wrong pixels.
"""

import ctypes
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from polygraphy.cuda import cuda
from tensorrt_doubles import Double, described, double_of
from tiny import noise, with_opaque_alpha

from pnen_runtime import PnenError, load
from pnen_runtime import tensorrt as backend
from pnen_runtime.exports.manifest import File, Plan, read_manifest
from pnen_runtime.tensorrt import libraries as trt_library
from pnen_runtime.tensorrt.gpu import Gpu

pytest.importorskip("tensorrt_rtx")

FRAME = (noise(30, 45, 3) * 200).astype(np.uint8)
CALLERS = 7
"""The handle of a stream that is not ours."""


class Cuda:
    """It has only the functions that the real library exports."""

    def __init__(self):
        (folder,) = (
            Path(p, "cu13/lib") for p in find_spec("nvidia").submodule_search_locations if Path(p, "cu13").is_dir()
        )
        self._real, self.handle = ctypes.CDLL(next(folder.glob("libcudart.so*"))), self
        self.owned, self.work, self.calls = {}, {CALLERS: [], 1: []}, []
        self.capturing, self.capturable, self.on_wait = False, True, lambda: None

    def __getattr__(self, name):
        assert hasattr(self._real, name)

        def call(*arguments):
            self.calls.append(name)
            return object.__getattribute__(self, f"_{name[4:]}")(*(getattr(a, "value", a) for a in arguments))

        return call

    def malloc(self, size):
        block = np.zeros(max(size, 1), np.uint8)
        self.owned[block.ctypes.data] = block
        return block.ctypes.data

    def free(self, address):
        self.owned.pop(address, None)

    def create_stream(self):
        return self.malloc(1)

    destroy_stream = _Free = _FreeHost = _StreamDestroy = _EventDestroy = _GraphDestroy = _GraphExecDestroy = free

    def _create(self, place, work=()):
        place._obj.value = self.malloc(1)
        self.work[place._obj.value] = list(work)

    def _StreamCreateWithFlags(self, place, flags):
        self._create(place)

    _EventCreateWithFlags = _StreamCreateWithFlags

    def _MallocHost(self, place, size):
        place._obj.value = self.malloc(size)

    _Malloc = _MallocHost

    def _MemsetAsync(self, target, value, size, stream):
        self.work[stream].append(partial(ctypes.memset, target, value, size))

    def _MemcpyAsync(self, target, source, size, kind, stream):
        source = ctypes.string_at(source, size) if size == 4 else source  # the strength is not pinned
        self.work[stream].append(partial(ctypes.memmove, target, source, size))

    def _StreamBeginCapture(self, stream, mode):
        self.capturing = len(self.work[stream])

    def _StreamEndCapture(self, stream, place):
        captured, self.work[stream] = self.work[stream][self.capturing :], self.work[stream][: self.capturing]
        return self._create(place, captured) if self.capturable else 901

    def _GraphInstantiateWithFlags(self, place, graph, flags):
        self._create(place, self.work[graph])

    def _GraphLaunch(self, graph, stream):
        self.work[stream] += self.work[graph]

    def _EventRecord(self, event, stream):
        pending = self.work[stream]
        self.work[event] = [lambda: [pending.pop(0)() for _ in pending[:]]]
        self.work[stream] = self.work[event][:]

    def _StreamWaitEvent(self, stream, event, flags):
        self.work[stream] += self.work[event]

    def _StreamSynchronize(self, stream):
        self.on_wait()
        while self.work[stream]:
            self.work[stream].pop(0)()

    def _GetLastError(self):
        pass


def adding_context(gpu, builder):
    """Its network adds the strength to each sample, and with memory the number of frames before."""
    context, tensors = Double(described(builder), "IExecutionContext"), {}
    context.get_tensor_shape.return_value = (1, *FRAME.shape)
    context.update_device_memory_size_for_shapes.return_value = 100
    context.set_tensor_address.side_effect = lambda name, address: tensors.update({name: gpu.owned[address]}) or True

    def compute():
        tensors["output"][:] = tensors["input"] + int(tensors["strength"].view(np.float32)[0])
        if "state" in tensors:
            tensors["output"] += int((state := tensors["state"].view(np.float32))[-1])
            tensors["next_state"].view(np.float32)[:] = state + 1

    context.execute_async_v3.side_effect = lambda stream: gpu.work[stream].append(compute) or True
    return context


@pytest.fixture
def manifest_path(request):
    return request.getfixturevalue(getattr(request, "param", "framed"))


@pytest.fixture
def machine(request, manifest_path, tmp_path, monkeypatch):
    """An engine on an L4, whose two plans are listed as `double.bin`."""
    monkeypatch.chdir(shutil.copytree(manifest_path.parent, tmp_path / "export"))
    builder, gpu = getattr(request, "param", "tensorrt"), Cuda()
    trt = double_of(builder, "10.16")
    engine = trt.Runtime.return_value.deserialize_cuda_engine.return_value
    config = engine.create_runtime_config.return_value
    if builder == "rtx":
        config.create_runtime_cache.return_value.serialize.return_value = b"kernels"
    engine.create_execution_context.side_effect = lambda _: adding_context(gpu, builder)
    library = trt_library.Library(trt_library.PRODUCTS[builder], trt)
    monkeypatch.setattr(backend, "library", lambda _: library)
    monkeypatch.setattr(backend, "find_gpu", lambda: Gpu("L4", "8.9", "13.0"))
    monkeypatch.setattr(cuda, "G_CUDA", gpu)

    Path("double.bin").write_text("for the double")
    plan = Plan(File.of(Path("double.bin")), "fp16", 1024, trt.__version__, "L4", "8.9", builder=builder)
    manifest = read_manifest(manifest_path)
    frames = replace(manifest.frames, plan=replace(plan, max_side=45))
    Path(manifest_path.name).write_text(replace(manifest, plan=plan, frames=frames).to_json())
    with load(manifest_path.name, strict=True) as opened:
        yield SimpleNamespace(engine=opened, gpu=gpu, config=config, trt=trt)
    assert gpu.owned == {}


@pytest.mark.parametrize("capturable", [True, False])
def test_frames_share_their_pinned_buffers_and_replay_one_graph_at_any_strength(machine, capturable):
    machine.gpu.capturable = capturable
    results = [machine.engine(FRAME, strength=strength) for strength in (1, 3, 3)]
    assert all(np.array_equal(result, FRAME + added) for result, added in zip(results, (1, 3, 3), strict=True))
    assert np.array_equal(machine.engine(with_opaque_alpha(FRAME), strength=2), with_opaque_alpha(FRAME + 2))
    counts = [machine.gpu.calls.count(name) for name in ("cudaMallocHost", "cudaStreamBeginCapture", "cudaGraphLaunch")]
    assert counts == [2, 1, 3 * capturable]


@pytest.mark.parametrize("machine", ["rtx"], indirect=True)
def test_tensorrt_rtx_is_left_to_capture_its_own_graph(machine):
    assert np.array_equal(machine.engine(FRAME), FRAME + 1) and "cudaStreamBeginCapture" not in machine.gpu.calls
    assert machine.config.cuda_graph_strategy == machine.trt.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE


def test_two_threads_have_their_frames_under_way_at_once(machine):
    machine.gpu.on_wait = threading.Barrier(2, timeout=60).wait
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda strength: machine.engine(FRAME, strength=strength), (2, 4)))
    machine.gpu.on_wait = lambda: None
    assert np.array_equal(results, [FRAME + 2, FRAME + 4])


class OnGpu:
    """NumPy's own DLPack capsule, from an array that claims to be on a GPU."""

    def __init__(self, array, device=0):
        self.array, self.dtype, self.device, self.streams = array, array.dtype, device, []

    def __dlpack_device__(self):
        return 2, self.device

    def __dlpack__(self, *, stream):
        self.streams.append(stream)
        return self.array.__dlpack__()

    def new_empty(self, shape):
        return OnGpu(np.zeros(shape, self.dtype))


def test_an_array_on_the_gpu_is_processed_in_the_order_of_the_callers_stream(machine):
    image = OnGpu(np.zeros_like(FRAME))
    machine.gpu.work[CALLERS].append(partial(np.copyto, image.array, FRAME))
    result = machine.engine(image, strength=2, stream=CALLERS)
    assert "cudaStreamSynchronize" not in machine.gpu.calls and image.streams == result.streams == [CALLERS]
    machine.gpu.cudaStreamSynchronize(CALLERS)
    assert np.array_equal(result.array, FRAME + 2)


@pytest.mark.parametrize("manifest_path", ["video"], indirect=True)
def test_each_clip_keeps_its_state_on_the_gpu_whichever_stream_its_frames_come_on(machine):
    first, second = machine.engine.clip(), machine.engine.clip()
    found = [first(FRAME), first(FRAME), second(FRAME), machine.engine(FRAME), second(FRAME)]
    on_gpu = [first(OnGpu(FRAME), stream=stream) for stream in (CALLERS, 1)]
    machine.gpu.cudaStreamSynchronize(1)
    first.restart()
    found += [*(result.array for result in on_gpu), first(FRAME)]
    assert [np.unique(result - FRAME).item() for result in found] == [1, 2, 1, 1, 2, 3, 4, 1]


@pytest.mark.parametrize("library", ["cupy", "other"])
def test_without_a_stream_the_result_is_safe_on_the_one_that_the_callers_library_is_using(
    machine, monkeypatch, library
):
    current = SimpleNamespace(get_current_stream=lambda: SimpleNamespace(ptr=CALLERS))
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=current))
    result = machine.engine(image := type("Array", (OnGpu,), {"__module__": library})(FRAME), strength=2)
    assert image.streams == [CALLERS if library == "cupy" else 1]
    assert ("cudaStreamSynchronize" in machine.gpu.calls) == (library == "other")
    machine.gpu.cudaStreamSynchronize(CALLERS)
    assert np.array_equal(result.array, FRAME + 2)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (OnGpu(FRAME.astype(np.float32)), {}, "of type uint8"),
        (OnGpu(FRAME[1:]), {}, "the shape of the plan"),
        (OnGpu(with_opaque_alpha(FRAME)[..., :3]), {}, "contiguous"),
        (OnGpu(FRAME, device=1), {}, "on GPU 1"),
        (OnGpu(FRAME), {"wrap": True}, "neither wrap nor progress"),
        (OnGpu(FRAME), {"stream": "default"}, "handle of a CUDA stream"),
        (FRAME, {"stream": CALLERS}, "host's memory"),
    ],
)
def test_what_the_gpu_path_cannot_do_is_refused_by_name(machine, image, options, words):
    with pytest.raises(ValueError, match=words):
        machine.engine(image, **options)


def test_an_array_on_the_gpu_needs_a_plan_for_frames(framed):
    with pytest.raises(PnenError, match="needs a plan for frames"):
        load(framed, backend="cpu")(OnGpu(FRAME))
