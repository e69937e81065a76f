"""What an export starts from: a checkpoint, published weights, a module, or someone else's ONNX file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from pnen_runtime.converting import digest_of
from pnen_runtime.errors import PnenError, first_line
from pnen_training.checkpoint import read_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.models.base import Model
from pnen_training.models.foreign import Foreign, ForeignConfig
from pnen_training.weight_files import is_onnx

from ..request import Request
from .onnx_session import Outputs, open_session
from .theirs.onnx_file import OnnxFile, read_onnx
from .theirs.onnx_module import OnnxModule
from .theirs.ranges import module_in_range, put_in_range
from .tracing import PrivateCopy
from .tracing.copies import Unfit, described

UNKNOWN = Task("pairs")
"""It stands for a network of which nothing is known."""


@dataclass(frozen=True)
class Source:
    name: str
    result: Callable[[Tensor], Tensor]
    """The network itself, which the gate holds every variant to. Raises `Unfit` for a size that it does not take."""
    judge: str
    """What runs `result`."""
    network: Callable[[], PrivateCopy]
    """The same as a module, for the tracer. Raises PnenError if there is none."""
    about: Mapping[str, object]
    task: Task = UNKNOWN
    model: Model | None = None
    """If it is ours or a published one, it says more about itself."""
    onnx: OnnxFile | None = None

    @property
    def config(self) -> ForeignConfig:
        """What is known of its sizes."""
        return self.model.config if isinstance(self.model, Foreign) else ForeignConfig()

    def allows(self, dtype: torch.dtype) -> bool:
        return not self.model or dtype not in self.model.unsafe_types


def from_file(path: Path, request: Request) -> Source:
    if is_onnx(path):
        return _from_onnx(path, request)
    checkpoint = read_checkpoint(path, request.attention or "window")
    return from_module(checkpoint.model, request, {"checkpoint_sha256": digest_of(path)}, checkpoint.task)


def from_module(module: nn.Module, request: Request, origin: Mapping[str, object], task: Task = UNKNOWN) -> Source:
    name = module.config.architecture if isinstance(module, Foreign) else type(module).__name__
    about = {"parameters": sum(weight.numel() for weight in module.parameters()), **origin}
    if request.value_range:
        module = module_in_range(module, request.value_range)
    network = PrivateCopy(module, request.attention, name)
    model = network.module if isinstance(network.module, Model) else None
    return Source(name, network.result, "PyTorch", lambda: network, about, task, model)


def _from_onnx(path: Path, request: Request) -> Source:
    file = read_onnx(path)
    about = {
        "parameters": file.parameters,
        "checkpoint_sha256": digest_of(path),
    }
    if request.value_range:
        put_in_range(file.model, request.value_range)
    result = partial(_run_graph, open_session(file.model, path.name), path.name)
    return Source(
        path.name, result, path.name, lambda: PrivateCopy(OnnxModule(file.model), name=path.name), about, onnx=file
    )


def _run_graph(session: Outputs, name: str, image: Tensor) -> Tensor:
    try:
        return torch.from_numpy(session(image.contiguous().numpy())[0])
    except PnenError as error:
        raise Unfit(f"{name} fails on a {described(image)} image ({first_line(error)})") from error
