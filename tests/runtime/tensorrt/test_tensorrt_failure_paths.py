"""Our handling of plans and their failures, with doubles. These are not tests of TensorRT: those are in `tests/gpu`.

The doubles are held to each product's real bindings, so a wrong name, argument or enum fails here. Polygraphy's streams
and buffers are the real ones, on host memory.
"""

import ctypes
import gc
import os
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from polygraphy.cuda import cuda
from polygraphy.logger import G_LOGGER
from tensorrt_doubles import double_of
from tiny import noise

from pnen_export.cli.export import main
from pnen_export.plans import PlanOptions, compiler
from pnen_runtime import PnenError, load
from pnen_runtime import tensorrt as backend
from pnen_runtime.backends import probe_builder
from pnen_runtime.exports.manifest import File, Plan, read_manifest
from pnen_runtime.tensorrt import libraries as trt_library
from pnen_runtime.tensorrt.gpu import Gpu

pytest.importorskip("tensorrt_rtx")

PLAN = Plan(File("a.plan", ""), "fp16", 1024, "10.16.0.72", "L4", "8.9")


@pytest.mark.parametrize(
    ("platform", "place"), [("linux", "lib/libcudart.so.13"), ("win32", "bin/x86_64/cudart64_13.dll")]
)
def test_the_cuda_runtime_is_looked_for_where_the_cuda_13_wheel_puts_it(tmp_path, monkeypatch, platform, place):
    (path := tmp_path / "nvidia/cu13" / place).parent.mkdir(parents=True)
    path.touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    monkeypatch.setattr(cuda, "G_CUDA", None)
    before = dict(os.environ)
    with pytest.raises(PnenError, match=f"cu13/{place}"), monkeypatch.context() as patch:  # found, but it is empty
        patch.setattr(sys, "platform", platform)
        trt_library.load_cuda_runtime()
    assert os.environ == before


class HostMemory:
    """In the place of Polygraphy's CUDA calls."""

    def __init__(self):
        self.blocks, self.streams, self.limit = {}, 0, 1 << 30

    def malloc(self, size):
        if size + sum(map(len, self.blocks.values())) > self.limit:
            G_LOGGER.critical("CUDA Error: 2. To figure out what this means, refer to the documentation")
        block = np.empty(size, np.uint8)
        self.blocks[block.ctypes.data] = block
        return block.ctypes.data

    def free(self, address):
        self.blocks.pop(address, None)

    def memcpy(self, dst, src, nbytes, kind, stream_ptr=None):
        assert (dst if kind is cuda.MemcpyKind.HostToDevice else src) in self.blocks
        ctypes.memmove(dst, src, nbytes)

    def create_stream(self):
        self.streams += 1
        return 1

    def destroy_stream(self, _):
        self.streams -= 1

    def stream_synchronize(self, _):
        pass


def make_it_copy(context, memory):
    """Its network is the identity, and wants 10 bytes of scratch for each sample."""
    addresses = {}
    context.get_tensor_shape.side_effect = lambda _: context.set_input_shape.call_args.args[1]
    context.update_device_memory_size_for_shapes.side_effect = lambda: 10 * int(np.prod(context.get_tensor_shape("")))
    context.set_tensor_address.side_effect = lambda name, address: addresses.update({name: address}) or True

    def execute(_):
        source, target = (memory.blocks[addresses[name]] for name in ("input", "output"))
        target[:] = source
        return True

    context.execute_async_v3.side_effect = execute


@pytest.fixture(params=["tensorrt", "rtx"])
def machine(request, export_copy, monkeypatch):
    """One with an L4 and a double of the library. The manifest lists `double.bin` as its plan."""
    builder, memory = request.param, HostMemory()
    trt = double_of(builder, PLAN.tensorrt)
    engine = (runtime := trt.Runtime.return_value).deserialize_cuda_engine.return_value
    make_it_copy(context := engine.create_execution_context.return_value, memory)
    cache = engine.create_runtime_config.return_value.create_runtime_cache.return_value if builder == "rtx" else None
    if cache:
        cache.serialize.return_value = b"kernels"
    for name, product in trt_library.PRODUCTS.items():
        monkeypatch.setitem(sys.modules, product.module, trt if name == builder else None)
    monkeypatch.setattr(backend, "library", library := lambda name: libraries.get(name) or fresh(name))
    fresh, libraries = trt_library.library.__wrapped__, {}
    libraries[builder] = fresh(builder)
    monkeypatch.setattr(compiler, "library", library)
    monkeypatch.setattr(cuda, "G_CUDA", memory)
    monkeypatch.setenv("PNEN_CACHE", str(export_copy / "cache"))
    for module in (backend, compiler):
        monkeypatch.setattr(module, "find_gpu", lambda: Gpu("L4", "8.9", "13.0"))

    Path("double.bin").write_text("for the double")
    plan = replace(PLAN, file=File.of(Path("double.bin")), builder=builder)
    Path("tiny.json").write_text(replace(read_manifest(Path("tiny.json")), plan=plan).to_json())
    log = libraries[builder].logger.log
    return SimpleNamespace(plan=plan, trt=trt, runtime=runtime, context=context, cache=cache, memory=memory, log=log)


def test_a_changed_plan_is_not_given_to_tensorrt(machine):
    Path("double.bin").write_text("changed")
    assert "double.bin is stale or damaged" in load("tiny.plan").fallback
    machine.trt.Runtime.assert_not_called()


def test_the_other_products_plan_is_an_announced_fallback(machine):
    other = "rtx" if machine.plan.builder == "tensorrt" else "tensorrt"
    manifest = replace(read_manifest(Path("tiny.json")), plan=replace(machine.plan, builder=other))
    Path("tiny.json").write_text(manifest.to_json())
    assert f"{trt_library.PRODUCTS[other].title} is not installed" in load("tiny.json").fallback


@pytest.mark.parametrize(("gpu", "words"), [(Gpu("L4", "8.9", "12.4"), "driver 580"), (Gpu("V100", "7.0"), "Turing")])
def test_an_old_driver_or_gpu_is_the_reason_given(machine, monkeypatch, gpu, words):
    monkeypatch.setattr(trt_library.Library, "cuda_major", 13)
    monkeypatch.setattr(backend, "find_gpu", lambda: gpu)
    assert words in load("tiny.json").fallback


def test_the_wheel_tells_its_cuda():
    assert trt_library.library("rtx").cuda_major in (12, 13)


def test_tensorrts_reason_for_refusing_a_plan_is_passed_on(machine):
    machine.runtime.deserialize_cuda_engine.side_effect = lambda _: machine.log(machine.trt.ILogger.ERROR, "bad\nmagic")
    opened = load("tiny.plan")
    assert opened.backend != "tensorrt" and "double.bin does not load: bad magic" in opened.fallback
    assert machine.runtime.engine_host_code_allowed is False and machine.memory.streams == 0


def test_running_out_of_memory_opens_the_plan_again_and_one_context_serves_every_tile(machine, capsys):
    machine.memory.limit = 15_000_000
    with load("tiny.plan", strict=True) as opened:
        assert np.array_equal(opened(image := noise(700, 700, 3)), image) and opened.backend == "tensorrt"
    assert machine.trt.Runtime.call_count == 2 < machine.context.execute_async_v3.call_count
    assert (machine.memory.blocks, machine.memory.streams, capsys.readouterr().out) == ({}, 0, "")


def test_an_engine_that_is_never_closed_frees_all_and_prints_nothing(machine, capsys):
    load("tiny.plan", strict=True)(noise(8, 8, 3))
    gc.collect()
    assert (machine.memory.blocks, machine.memory.streams, capsys.readouterr().out) == ({}, 0, "")


@pytest.mark.parametrize("machine", ["rtx"], indirect=True)
def test_the_kernels_that_tensorrt_rtx_compiled_are_kept_for_the_next_start(machine):
    for _ in range(2):
        load("tiny.plan", strict=True).close()
    machine.cache.deserialize.assert_called_once_with(b"kernels")


def test_another_error_falls_back_aloud(machine):
    machine.context.execute_async_v3.side_effect = lambda _: (
        machine.log(machine.trt.ILogger.ERROR, "illegal address") or False
    )
    opened = load("tiny.plan")
    opened(noise(8, 8, 3))
    assert opened.backend != "tensorrt" and "failed: illegal address" in opened.fallback


@pytest.mark.parametrize("machine", ["rtx"], indirect=True)
def test_the_gate_fails_a_wrong_plan_but_not_one_for_another_gpu(machine, monkeypatch, capsys):
    assert main(["--from", "tiny.json", "--builder", "none"]) == 1  # the identity is not this network
    assert "tensorrt fp16 (tiny.fp16.onnx) fails the gate" in capsys.readouterr().err
    monkeypatch.setattr(backend, "find_gpu", lambda: Gpu("RTX 2080", "7.5", "13.0"))
    assert main(["--from", "tiny.json", "--builder", "none"]) == 0
    assert "not validated: double.bin was built for L4" in capsys.readouterr().out


@pytest.mark.parametrize("machine", ["rtx"], indirect=True)
def test_a_gpu_that_tensorrt_rtx_has_no_code_for_is_not_told_to_build_its_plan_again(machine, monkeypatch):
    monkeypatch.setattr(backend, "find_gpu", lambda: Gpu("H100", "9.0", "13.0"))
    fallback = load("tiny.plan").fallback
    assert "no code for H100" in fallback and "--builder tensorrt" in fallback and "rebuild" not in fallback
    with pytest.raises(PnenError, match="no code for H100"):
        probe_builder("rtx")


@pytest.mark.parametrize("machine", ["tensorrt"], indirect=True)
@pytest.mark.parametrize("cache", ["timings/a.cache", "tiny.onnx/a.cache"])
def test_tensorrt_gets_its_own_flags_and_a_timing_cache_if_one_can_be_kept(machine, cache):
    maker = machine.trt.Builder.return_value
    config, maker.build_serialized_network.return_value = maker.create_builder_config.return_value, b"result"
    config.create_timing_cache.return_value.serialize.return_value = b"timings"
    options = PlanOptions(timing_cache=Path(cache), hardware_compatible=True, version_compatible=True)
    for _ in range(2):
        assert compiler.compile_graph("tensorrt", Path("tiny.onnx"), 800, options).content == b"result"
    assert config.hardware_compatibility_level == machine.trt.HardwareCompatibilityLevel.AMPERE_PLUS
    config.set_flag.assert_called_with(machine.trt.BuilderFlag.VERSION_COMPATIBLE)
    config.create_timing_cache.assert_called_with(b"timings" if cache.startswith("timings") else b"")
