"""ncnn, which Upscayl and chaiNNer run on a CPU, with the graph converted by its own tool, pnnx."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.errors import PnenError
from pnen_runtime.tiles import Network

INSTALL = "pip install --no-deps ncnn pnnx"
MEMORY_SHARE = 1 / 3
"""Of the machine's, for pnnx."""


def is_installed() -> bool:
    return bool(find_spec("ncnn") and find_spec("pnnx"))


def convert(fixed: Path, shape: tuple[int, ...]) -> None:
    """Write ncnn's two files beside an ONNX graph of that one shape."""
    spec = find_spec("pnnx")  # importing it would import torch
    assert spec and spec.origin
    command = [
        str(Path(spec.origin).with_name("pnnx")),
        fixed.name,
        f"inputshape=[{','.join(map(str, shape))}]",
        "fp16=0",
    ]
    environment = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}  # it holds an onnxruntime of its own
    with Popen(command, cwd=fixed.parent, env=environment, stdout=DEVNULL, stderr=PIPE) as pnnx:
        _limit_memory(pnnx.pid)
        errors = pnnx.communicate()[1]
    if pnnx.returncode or not fixed.with_suffix(".ncnn.param").exists():
        raise PnenError(f"pnnx {'ran out of memory on' if b'bad_alloc' in errors else 'cannot convert'} this graph")


def _limit_memory(process: int) -> None:
    """On some deep graphs, such as ESRGAN's with 23 blocks, pnnx would fill the machine even for 16×16 pixels."""
    if sys.platform == "linux":
        import resource

        most = int(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * MEMORY_SHARE)
        with suppress(OSError):  # it has ended, or has a lower limit already
            resource.prlimit(process, resource.RLIMIT_DATA, (most, most))


def open_graph(fixed: Path, precision: str, threads: int) -> Network:
    """What `convert` made of `fixed`."""
    import ncnn

    net = ncnn.Net()
    net.opt.num_threads, net.opt.use_vulkan_compute = threads, False
    net.opt.use_fp16_packed = net.opt.use_fp16_storage = net.opt.use_fp16_arithmetic = False
    net.opt.use_bf16_storage = precision == "bf16"
    if net.load_param(str(fixed.with_suffix(".ncnn.param"))) or net.load_model(str(fixed.with_suffix(".ncnn.bin"))):
        raise PnenError("ncnn lacks a layer of this graph")

    def run(batch: NDArray[np.float32]) -> NDArray[np.float32]:
        planes = np.ascontiguousarray(batch[0])
        with net.create_extractor() as extractor:
            extractor.input("in0", ncnn.Mat(planes).clone())  # its planes must start on aligned addresses
            status, result = extractor.extract("out0")
            if status:
                raise PnenError("ncnn cannot run this graph")
            return np.array(result)[None]

    return run
