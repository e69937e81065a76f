"""Running one of libpnen's operators on each instruction set: real where the CPU has it, and emulated."""

import os
import platform
import shutil
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from c.programs import ROOT, cmake
from emulation.operators import Emulated, Here
from onnx import TensorProto, helper, numpy_helper
from sharing import made_once

from pnen_export.graphs.kernels import KernelWriter
from pnen_export.sources.tracing import trace
from pnen_runtime import native
from pnen_runtime.exports.finding import open_export
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.hardware import cpu_has

NEEDS = {"avx2": "avx2", "avx512": "avx512f", "avx512bf16": "avx512_bf16", "amx": "amx_bf16"}
"""The CPU's feature for each path of x86. The library is not asked, since it may be what is broken."""
ARM_MACHINES = {"cortex-a72": "neon", "neoverse-n1": "neon", "max": "neonbf16"}
if os.environ.get("PNEN_TEST_ARM"):  # tests/platforms/arm.sh sets it
    CASES = [(name, machine) for machine, name in ARM_MACHINES.items()]
elif platform.machine() in ("aarch64", "arm64"):
    CASES = [("neon", "real"), ("neonbf16", "real")]
else:
    CASES = [*((name, "real") for name in NEEDS), *((name, "emulated") for name in NEEDS if name != "avx2")]


@pytest.fixture(scope="session")
def emulated_library(tmp_path_factory):
    if not (cpu_has("avx2") and shutil.which("cc") and shutil.which("cmake")):
        pytest.skip("emulation needs AVX2, a C compiler and CMake")
    return made_once(tmp_path_factory, "emulated", partial(cmake, ROOT / "tests" / "emulation")) / "libemulated_ops.so"


def cpu_runs(name):
    return name == "neon" or cpu_has("bf16" if name == "neonbf16" else NEEDS[name])


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def path(request):
    """Forces one path. Only a CPU that lacks it, or a machine without a compiler, is a reason to skip."""
    name, machine = request.param
    precision, runner = "bf16" if "bf16" in name or name == "amx" else "fp32", Here
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PNEN_KERNELS", name)
        if machine in ARM_MACHINES:
            runner = Emulated(ROOT / "tests" / "platforms" / "arm.sh", "python", machine)
            request.addfinalizer(runner.close)
        elif machine == "emulated":
            library = request.getfixturevalue("emulated_library")
            patch.setattr(native, "ops_library_path", lambda: library)
        elif not cpu_runs(name):
            pytest.skip(f"this CPU cannot run {name}")
        yield SimpleNamespace(name=name, precision=precision, run_graph=runner.run_graph)


def run(path, kind, tensors, constant=(), threads=2, **attributes):
    names = [f"x{index}" for index in range(len(tensors))]
    feeds = {name: np.ascontiguousarray(x.numpy()) for name, x in zip(names, tensors, strict=True)}
    constants = [numpy_helper.from_array(feeds.pop(names[index]), names[index]) for index in constant]
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in group] for group in (feeds, "y")]
    graph = helper.make_graph(
        [helper.make_node(kind, names, ["y"], domain="pnen", **attributes)], "one", *ends, constants
    )
    model = helper.make_model(
        graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid("pnen", 1)]
    )
    return torch.from_numpy(path.run_graph(model.SerializeToString(), feeds, path.precision, threads))


def last(x):
    return x.permute(0, 2, 3, 1)


def kernel_graph(model):
    return KernelWriter(trace(model)).model(GraphHeader(open_export("l0").manifest.model, "fp32", 1))
