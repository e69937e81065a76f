"""What an export starts from: a checkpoint, published weights, a module, or someone else's ONNX file."""

import copy
import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from pnen_calibration.samples import photo
from pnen_runtime.converting import digest_of
from pnen_runtime.errors import PnenError, first_line
from pnen_training.checkpoint import FORMAT, read_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.models.base import Model
from pnen_training.models.foreign import ForeignConfig, ForeignModel
from pnen_training.models.memory import MemoryUNet
from pnen_training.models.own import load_module
from pnen_training.models.published import with_weights
from pnen_training.weight_files import is_onnx, read_weights

from ..request import Request
from .onnx_session import Outputs, open_session
from .theirs.framing import Framing
from .theirs.module_ends import picture_module, wrapped
from .theirs.onnx_ends import PictureGraph, picture_graph
from .theirs.onnx_file import read_onnx, surround
from .theirs.onnx_module import OnnxModule
from .theirs.pixel_ranges import UNIT, find_ranges
from .tracing import Hints, PrivateCopy
from .tracing.copies import Unfit, described
from .tracing.probing import first_result, noise
from .tracing.remembering import WithState

log = logging.getLogger("pnen")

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
    onnx: PictureGraph | None = None

    @property
    def config(self) -> ForeignConfig:
        """What is known of its sizes."""
        return self.model.config if isinstance(self.model, ForeignModel) else ForeignConfig()

    def allows(self, dtype: torch.dtype) -> bool:
        return not self.model or dtype not in self.model.unsafe_types


def from_file(path: Path, request: Request) -> Source:
    if is_onnx(path):
        return _from_onnx(path, request)
    try:
        module = load_module(request.module) if request.module else None
    except ValueError as error:
        raise PnenError(str(error)) from error
    if module is not None and isinstance(content := read_weights(path), dict) and content.get("format") != FORMAT:
        return from_module(with_weights(content, str(path), module), request, _origin(path))
    checkpoint = read_checkpoint(path, request.attention or "window", module)
    return from_module(checkpoint.model, request, _origin(path), checkpoint.task)


def _origin(path: Path, *beside: Path) -> dict[str, object]:
    names = [file.relative_to(path.parent).as_posix() for file in beside]
    return {"checkpoint_sha256": digest_of(path, names), "weight_files": names}


def from_module(module: nn.Module, request: Request, origin: Mapping[str, object], task: Task = UNKNOWN) -> Source:
    name = module.config.architecture if isinstance(module, ForeignModel) else type(module).__name__
    about = {"parameters": sum(weight.numel() for weight in module.parameters()), **origin}
    if isinstance(module, MemoryUNet):
        if request.take or request.settings or _told(request) != Framing():
            raise PnenError(f"{request.source} has a memory, so it cannot take --range, --set or --take")
        stateful = PrivateCopy(WithState(module), request.attention, name)
        return Source(name, stateful.result, "PyTorch", lambda: stateful, about, task, module)
    known = isinstance(module, Model)
    module = picture_module(module, name, request.take, request.settings, hints_of(request))

    def framed(framing: Framing) -> Source:
        network = PrivateCopy(module if framing == Framing() else wrapped(module, framing), request.attention, name)
        model = network.module if isinstance(network.module, Model) else None
        return Source(name, network.result, "PyTorch", lambda: network, about, task, model)

    return framed(_told(request)) if known else _settled(framed, request)


def _from_onnx(path: Path, request: Request) -> Source:
    if request.module:
        raise PnenError(f"{path} is an ONNX graph, which needs no --module")
    file = read_onnx(path)
    bare = picture_graph(file, request.take, request.settings)
    about = {"parameters": file.parameters, **_origin(*file.files)}

    def framed(framing: Framing) -> Source:
        height, width = (side - 2 * framing.border for side in bare.size)
        graph, name = replace(bare, model=copy.deepcopy(bare.model), size=(height, width)), path.name
        if framing != Framing():
            surround(graph.model, framing.before, framing.after)
        result = partial(_run_graph, open_session(graph.model, name), name)
        return Source(name, result, name, lambda: PrivateCopy(OnnxModule(graph.model), name=name), about, onnx=graph)

    return _settled(framed, request)


def hints_of(request: Request, graph: PictureGraph | None = None) -> Hints:
    return Hints(request.channels or (graph.channels if graph else None), request.scale, request.multiple)


def _told(request: Request) -> Framing:
    takes = request.value_range or UNIT
    return Framing(takes=takes, gives=request.output_range or takes)


def _settled(framed: Callable[[Framing], Source], request: Request) -> Source:
    """The source with the border that the network needs, and its range unless the user gave that."""
    source = framed(framing := _told(request))
    try:
        if source.onnx:
            result = source.result(image := noise(source.onnx.channels, *source.onnx.size))
        else:
            image, result = first_result(source, hints_of(request))
    except Unfit:
        return source  # the routes try more, and say what is wrong
    if not (isinstance(result, Tensor) and result.is_floating_point() and result.shape[:-2] == image.shape[:2]):
        return source
    scale = request.scale or _scale(source, image, result)
    lost = {scale * old - new for old, new in zip(image.shape[2:], result.shape[2:], strict=True)}
    if len(lost) > 1 or (margin := lost.pop() / 2) < 0 or margin % 1 or margin >= scale * min(image.shape[2:]) / 2:
        return source
    bare, guess = source, None
    if border := math.ceil(margin / scale):
        framing = replace(framing, border=border, spare=border * scale - int(margin))
        log.info("%s pads nothing itself, so the image's edge is repeated for %d pixels", source.name, border)
        bare = framed(framing)
    if not (request.value_range or request.output_range):
        height, width = (scale * (side - 2 * border) for side in image.shape[2:])
        target = np.pad(photo(UNKNOWN, image.shape[1])[130:, 300:], ((0, height), (0, width), (0, 0)), "symmetric")
        (takes, gives), guess = find_ranges(partial(_on_array, bare), target[:height, :width], scale, source.name)
    if not guess:
        return bare
    log.warning("%s", guess)
    return replace(framed(replace(framing, takes=takes, gives=gives)), about={**source.about, "guess": guess})


def _scale(source: Source, image: Tensor, result: Tensor) -> int:
    """A border may hide a whole factor, so a second size decides where the network takes one."""
    (height, width), wider = image.shape[2:], result.shape[3]
    if result.shape[2:] != (height, width):
        with suppress(Unfit):
            if (gained := source.result(noise(image.shape[1], height, width + 64)).shape[3] - wider) in range(
                64, 4097, 64
            ):
                return gained // 64
    return math.ceil(wider / width)


def _on_array(source: Source, image: NDArray[np.float32]) -> NDArray[np.float32]:
    return source.result(torch.from_numpy(image).permute(2, 0, 1)[None])[0].permute(1, 2, 0).float().numpy()


def _run_graph(session: Outputs, name: str, image: Tensor) -> Tensor:
    try:
        return torch.from_numpy(session(image.contiguous().numpy())[0])
    except PnenError as error:
        raise Unfit(f"{name} fails on a {described(image)} image ({first_line(error)})") from error
