"""Where our time goes on the CPU, and how near that is to the machine's matrix-multiply rate and bandwidth."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from pnen_calibration.samples import as_batch, with_state
from pnen_export.graphs.writer import OPSET
from pnen_export.sources.onnx_session import add_kernels, onnxruntime
from pnen_runtime.exports.manifest import Variant
from pnen_runtime.exports.spec import INPUT, OUTPUT
from pnen_training.evaluation.cost import count_flops
from pnen_training.models.base import Model

from .field import Setup

ATTENTION = re.compile(r"(^|\.)attention(#\d+)?/")
"""How the nodes of a block's attention are named, in every form."""
SIDE = 1024
"""Of the matrices that measure the machine."""
COPIED_BYTES = 256 << 20
"""Far more than a cache holds."""


@dataclass(frozen=True)
class Part:
    name: str
    time_share: float
    rate_share: float | None
    """Its multiply-adds a second, counted as PyTorch's layers define them, over those of a matrix product."""
    bandwidth_share: float
    """The bytes a second of its nodes' inputs and outputs, over those that a copy reads and writes."""


@dataclass(frozen=True)
class Split:
    variant: str
    width: int
    height: int
    matmul_gflops: float
    """FP32, with a multiply-add as two."""
    parts: list[Part]
    copy_gigabytes: float
    thread_gain: float | None
    """The time on one thread over that on all."""


def measure_split(
    model: Model | None, variant: Variant, setup: Setup, image: NDArray[np.float32], rounds: int
) -> Split:
    """`image` runs as one tile. Without a `model`, the multiply-adds are not counted."""
    batch = as_batch(with_state(image, setup.shape[1]))
    seconds: dict[str, float] = dict.fromkeys(("convolution", "attention", "rest"), 0.0)
    moved = dict.fromkeys(seconds, 0)
    for (node, operator), (spent, size) in _profile(variant, setup, batch, rounds).items():
        part = "attention" if ATTENTION.search(node) else part_of(operator)
        seconds[part] += spent
        moved[part] += size
    work: dict[str, int] = {}
    if model:
        work["convolution"], work["attention"] = count_flops(model, torch.from_numpy(as_batch(image)))
        work["all"] = sum(work.values())
    seconds["all"], moved["all"] = sum(seconds.values()), sum(moved.values())
    rate, bandwidth, gain = _matmul_rate(setup), _copy_rate(setup.threads), None
    parts = [
        Part(
            name,
            spent / seconds["all"],
            work[name] / spent / rate if name in work else None,
            moved[name] / spent / bandwidth,
        )
        for name, spent in seconds.items()
        if spent
    ]
    if setup.threads > 1:
        gain = (
            sum(spent for spent, _ in _profile(variant, replace(setup, threads=1), batch, rounds).values())
            / seconds["all"]
        )
    return Split(str(variant), image.shape[1], image.shape[0], 2 * rate / 1e9, parts, bandwidth / 1e9, gain)


def part_of(operator: str) -> str:
    """For a node outside the attention. All that a chain or a pipeline does counts with its convolutions."""
    return "convolution" if any(kind in operator for kind in ("Conv", "Chain", "Pipeline")) else "rest"


def _copy_rate(threads: int) -> float:
    """Bytes a second, read and written, at best."""
    source, target = (np.array_split(np.ones(COPIED_BYTES, np.uint8), threads) for _ in range(2))
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(5):
            start = time.perf_counter()
            list(pool.map(np.copyto, target, source))
            times.append(time.perf_counter() - start)
    return 2 * COPIED_BYTES / min(times)


def _options(setup: Setup) -> Any:
    options = onnxruntime().SessionOptions()
    options.intra_op_num_threads, options.enable_mem_pattern = setup.threads, False
    options.add_session_config_entry("session.intra_op.spin_duration_us", "50")  # as libpnen's
    return options


def _profile(
    variant: Variant, setup: Setup, batch: NDArray[np.float32], rounds: int
) -> dict[tuple[str, str], tuple[float, int]]:
    """For each node and its operator, the seconds of its best run, and the bytes of its inputs and outputs."""
    options = _options(setup)
    options.enable_profiling, options.profile_file_prefix = True, str(setup.manifest.parent / "profile")
    if variant.kernels:
        add_kernels(options, variant.precision)
    graph = variant.graph.verified(setup.manifest.parent).read_bytes()
    session = onnxruntime().InferenceSession(graph, options, ["CPUExecutionProvider"])
    for _ in range(rounds + 1):
        session.run(None, {INPUT: batch})
    best: dict[tuple[str, str], tuple[float, int]] = {}
    for event in json.loads(Path(session.end_profiling()).read_bytes()):
        if event["name"].endswith("_kernel_time"):
            key = event["name"], event["args"]["op_name"]
            moved = sum(int(event["args"][size]) for size in ("activation_size", "output_size"))
            best[key] = min(best.get(key, (np.inf, 0)), (event["dur"] / 1e6, moved))
    return best


def _matmul_rate(setup: Setup) -> float:
    """Multiply-adds a second of onnxruntime's product with a packed matrix, at best."""
    matrix = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    ends = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, matrix.shape)] for name in (INPUT, OUTPUT))
    node, weight = helper.make_node("MatMul", [INPUT, "weight"], [OUTPUT]), numpy_helper.from_array(matrix, "weight")
    graph = helper.make_graph([node], "matmul", next(ends), next(ends), [weight])
    model = helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", OPSET)])
    session, times = (
        onnxruntime().InferenceSession(model.SerializeToString(), _options(setup), ["CPUExecutionProvider"]),
        [],
    )
    for _ in range(20):
        start = time.perf_counter()
        session.run(None, {INPUT: matrix})
        times.append(time.perf_counter() - start)
    return SIDE**3 / min(times)
