"""Who takes part in the benchmark, and what they are given."""

import logging
import platform
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from pnen_runtime.backends import probe, require_webgpu_gpu
from pnen_runtime.choices import BACKENDS
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.manifest import PASSED, Manifest, Variant, read_manifest
from pnen_runtime.hardware import cpu_has_bf16
from pnen_training.task_table import TASKS

from . import native_openvino, ncnn_peer

log = logging.getLogger("pnen")

PLAIN = ("pytorch", "plain")
"""The kinds that run the model as its authors do."""
PEERS = ("graph", *PLAIN)


@dataclass(frozen=True)
class Setup:
    checkpoint: Path
    manifest: Path
    patches: tuple[int, int] | None
    """The size and stride of the authors' patches, or None if the peers take the image whole."""
    threads: int
    shape: tuple[int, ...] = ()
    """Of the graph's input for the whole picture, 1×C×H×W."""

    def portable(self, half: bool) -> Path:
        manifest = read_manifest(self.manifest)
        halves = (v.graph for v in manifest.variants if (v.backend, v.precision) == ("tensorrt", "fp16"))
        if (graph := next(halves, None) if half else manifest.portable) is None:
            raise PnenError(f"{self.manifest.stem} has no FP16 graph")
        return self.manifest.with_name(graph.name)

    @property
    def for_ncnn(self) -> Path:
        """The portable graph at `shape`. ncnn's files lie beside it."""
        return self.manifest.parent / "ncnn" / "graph.onnx"

    def plain(self, batch: int = 1, half: bool = False) -> Path:
        """The graph of `torch.onnx.export`, for one fixed shape."""
        return self.manifest.parent / "plain" / f"batch{batch}{'.fp16' * half}.onnx"


@dataclass(frozen=True)
class Contender:
    name: str
    kind: str
    """`pnen`, `graph` (a stock runtime on our portable graph), `pytorch`, `plain` or `filter`."""
    variant: Variant | None = None
    device: str = "cpu"
    precision: str = "fp32"
    backend: str | None = None
    """Of a stock runtime."""
    compiled: bool = False
    batch: int = 1
    streams: int = 1
    """Copies of the model that share out the patches and the threads."""

    @property
    def is_peer(self) -> bool:
        return self.kind in PEERS

    @property
    def takes_patches(self) -> bool:
        """Where the setup has any."""
        return self.kind in PLAIN

    @property
    def is_reference(self) -> bool:
        return (self.kind, self.device, self.precision, self.compiled) == ("pytorch", "cpu", "fp32", False)

    def entries(self, threads: int) -> list["Contender"]:
        """The ways that a peer may take its patches."""
        batches = (1, 4) if self.device == "cpu" else (8, 32)
        found = [replace(self, name=f"{self.name}, batch {batch}", batch=batch) for batch in batches]
        if self.device == "cpu" and threads > 1:
            found.append(replace(self, name=f"{self.name}, {threads} streams", streams=threads))
        return found


def our_variants(manifest: Manifest) -> list[Contender]:
    """Those that the gate has shown to run here, and that are meant to be fast; the one that `auto` picks is first."""
    fit = [v for v in manifest.variants if v.auto and v.check.status == PASSED]
    fit = [v for v in fit if v.backend != "webgpu" or _works("webgpu")]
    return [Contender(f"pnen, {variant}", "pnen", variant) for variant in fit]


def missing_peer() -> str | None:
    """A peer that would probably be the fastest here, if it cannot be timed."""
    if platform.machine().lower() in ("x86_64", "amd64") and not _works("openvino"):
        return f"OpenVINO is missing: {native_openvino.INSTALL}"
    return None


@cache
def _works(backend: str) -> bool:
    try:
        if backend == "webgpu":
            require_webgpu_gpu()
        return native_openvino.is_installed() if backend == "openvino" else bool(probe(backend))
    except PnenError:
        return False


def peers(authors_method: bool, compile_too: bool) -> list[Contender]:
    """The stock runtimes on our graph; with `authors_method`, also PyTorch and its plain export."""
    import torch

    stock = {"tensorrt": ("fp32", "fp16"), "cuda": ("fp32", "fp16"), "openvino": ("fp32", "bf16")[: 1 + cpu_has_bf16()]}
    found = []
    backends = [backend for backend in BACKENDS if backend != "webgpu"]  # no stock runtime is set up for it here
    for backend in filter(_works, backends):
        device = "cuda" if backend in ("tensorrt", "cuda") else "cpu"
        for precision in stock.get(backend, ("fp32",)):
            for kind, name in (("graph", "our graph"), ("plain", "plain export"))[: 1 + authors_method]:
                found.append(Contender(f"{name}, {backend} {precision}", kind, None, device, precision, backend))
    if absent := [backend for backend in backends if not _works(backend)]:
        log.info("not timing %s, which pnen-info explains", ", ".join(absent))
    if not authors_method:
        return found
    if not compile_too:
        log.info("not timing torch.compile: add --compile")
    settings = [("cpu", "fp32"), *[("cpu", "bf16")] * cpu_has_bf16()]
    settings += [("cuda", "fp32"), ("cuda", "fp16")] * torch.cuda.is_available()
    return found + [
        Contender(f"{tool}, {device} {precision}", "pytorch", None, device, precision, compiled=tool != "PyTorch")
        for device, precision in settings
        for tool in ("PyTorch", "torch.compile")[: 1 + compile_too]
    ]


def ncnn_peers(manifest: Manifest) -> list[Contender]:
    """ncnn's tensors have too few axes for attention in windows, and it may lack other layers too."""
    if manifest.model.attention != "none":
        return []
    if not ncnn_peer.is_installed():
        log.info("not timing ncnn: %s", ncnn_peer.INSTALL)
        return []
    precisions = ("fp32", "bf16")[: 1 + cpu_has_bf16()]
    return [Contender(f"our graph, ncnn {name}", "graph", precision=name, backend="ncnn") for name in precisions]


def classical(manifest: Manifest) -> list[Contender]:
    task = manifest.model.task
    return [Contender(f"the {task} filter itself", "filter")] if TASKS[task].teacher else []
