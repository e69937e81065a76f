"""The stock ways to run a model, each with the settings that serve it best."""

import copy
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from itertools import chain
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_export.sources.onnx_session import onnxruntime
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.spec import INPUT, OUTPUT, ModelSpec
from pnen_runtime.tiles import Network, run_tiled
from pnen_training.evaluation.authors_method import Predictor, merge_patches

from . import native_openvino, ncnn_peer
from .field import Contender, Setup


def export_plain(model: Any, shape: tuple[int, ...], half: bool, path: Path) -> None:
    """What a user gets from `torch.onnx.export`, with attention written as the paper's equation."""
    import torch

    from pnen_export.routes.plain.stock import quietly
    from pnen_training.models.attention import Attention

    device, dtype = "cuda" if half and torch.cuda.is_available() else "cpu", torch.float16 if half else torch.float32
    model, example = copy.deepcopy(model).to(device, dtype), torch.zeros(shape, device=device, dtype=dtype)
    model.set_scope("global")
    for module in model.modules():
        if isinstance(module, Attention):
            module.register_forward_pre_hook(lambda _, x: (*x, lambda q, k, v: (q @ k.transpose(1, 2)).softmax(-1) @ v))
    path.parent.mkdir(exist_ok=True)
    with quietly(), torch.no_grad():
        torch.onnx.export(model, (example,), path, input_names=[INPUT], output_names=[OUTPUT], external_data=False)


def export_for_ncnn(setup: Setup) -> None:
    setup.for_ncnn.parent.mkdir(exist_ok=True)
    _fix_shape(setup.portable(half=False), setup.shape, setup.for_ncnn)
    ncnn_peer.convert(setup.for_ncnn, setup.shape)


def open_on_our_graph(peer: Contender, setup: Setup, spec: ModelSpec) -> Predictor:
    """The whole image at once, between the same conversions as ours."""
    if peer.backend == "ncnn":
        network = ncnn_peer.open_graph(setup.for_ncnn, peer.precision, setup.threads)
    else:
        network = _stock(peer, setup.portable(peer.precision == "fp16"), setup.shape, setup.threads)
    return lambda image: run_tiled(network, spec, image, sys.maxsize)


def open_peer(peer: Contender, setup: Setup, scale: int) -> Predictor:
    """PyTorch or its plain export, by the authors' method."""
    threads, idle = setup.threads // peer.streams, SimpleQueue[Network]()
    for _ in range(peer.streams):
        idle.put(_pytorch(peer, setup.checkpoint, threads) if peer.kind == "pytorch" else _plain(peer, setup, threads))
    spread = ThreadPoolExecutor(peer.streams).map if peer.streams > 1 else map

    def run(group: list[NDArray[np.float32]]) -> NDArray[np.float32]:
        batch = np.zeros((peer.batch, group[0].shape[2], *group[0].shape[:2]), np.float32)  # the shape is fixed
        batch[: len(group)] = np.stack(group).transpose(0, 3, 1, 2)
        network = idle.get()
        try:
            return network(batch)[: len(group)].transpose(0, 2, 3, 1).copy()  # a runtime may reuse its output
        finally:
            idle.put(network)

    def each(images: list[NDArray[np.float32]]) -> Iterator[NDArray[np.float32]]:
        return chain.from_iterable(spread(run, [images[i : i + peer.batch] for i in range(0, len(images), peer.batch)]))

    if setup.patches:
        return partial(merge_patches, each, scale=scale, size=setup.patches[0], stride=setup.patches[1])
    return lambda image: run([image])[0]


def _pytorch(peer: Contender, checkpoint: Path, threads: int) -> Network:
    import torch

    from pnen_training.checkpoint import load_checkpoint
    from pnen_training.devices import tune_process
    from pnen_training.evaluation.predictors import run_batch

    tune_process()
    torch.set_num_threads(threads)
    torch.backends.cudnn.benchmark = True
    model: Any = load_checkpoint(checkpoint, "global")
    model = model.requires_grad_(False).to(peer.device, memory_format=torch.channels_last)
    model = torch.compile(model, options={"freezing": True}) if peer.compiled else model
    dtype = torch.float16 if peer.precision == "fp16" else torch.bfloat16
    return torch.autocast(peer.device, dtype, enabled=peer.precision != "fp32")(partial(run_batch, model))


def _plain(peer: Contender, setup: Setup, threads: int) -> Network:
    half = peer.precision == "fp16"
    path, dtype = setup.plain(peer.batch, half), np.float16 if half else np.float32
    size = (setup.patches[0],) * 2 if setup.patches else setup.shape[2:]
    run = _stock(peer, path, (peer.batch, setup.shape[1], *size), threads)
    return lambda batch: np.asarray(run(batch.astype(dtype, copy=False)), np.float32)


def _stock(peer: Contender, path: Path, shape: tuple[int, ...], threads: int) -> Callable[[NDArray[Any]], Any]:
    """A graph, fixed to one shape."""
    if peer.backend == "openvino":
        return native_openvino.open_graph(path, shape, peer.precision, threads)
    with tempfile.TemporaryDirectory() as folder:
        _fix_shape(path, shape, fixed := Path(folder, path.name))
        return _tensorrt(fixed) if peer.backend == "tensorrt" else _onnxruntime(fixed, peer.device, threads)


def _fix_shape(source: Path, shape: tuple[int, ...], target: Path) -> None:
    import onnx

    model = onnx.load(source)
    for dimension, length in zip(model.graph.input[0].type.tensor_type.shape.dim, shape, strict=True):
        dimension.dim_value = length
    onnx.save(model, target)


def _tensorrt(path: Path) -> Callable[[NDArray[Any]], Any]:
    from polygraphy.backend.trt import CreateConfig, EngineFromNetwork, NetworkFromOnnxPath, TrtRunner

    runner = TrtRunner(EngineFromNetwork(NetworkFromOnnxPath(str(path), strongly_typed=True), CreateConfig(tf32=True)))
    runner.activate()
    return lambda batch: runner.infer({INPUT: batch})[OUTPUT]


def _onnxruntime(path: Path, device: str, threads: int) -> Callable[[NDArray[Any]], Any]:
    """With the defaults that our own sessions give up, since they suit many runs of one shape."""
    ort, provider = onnxruntime(), f"{device.upper()}ExecutionProvider"
    if device == "cuda":
        with redirect_stdout(sys.stderr):
            ort.preload_dlls()
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    session = ort.InferenceSession(str(path), options, [provider], enable_fallback=False)
    if provider not in session.get_providers():
        raise PnenError(f"onnxruntime cannot start {provider}")
    return lambda batch: session.run([OUTPUT], {INPUT: batch})[0]
