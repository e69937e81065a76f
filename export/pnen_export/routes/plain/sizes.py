"""Getting a network's plain graph, and finding by trial the sizes on which that is the network."""

import io
import logging
import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import onnx
import torch
from onnx import ModelProto
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.pixels.metrics import psnr
from pnen_training.models.foreign import Foreign

from ...graphs.writer import OPSET
from ...sources.onnx_session import open_session
from ...sources.source import Source
from ...sources.theirs.onnx_file import set_ends
from ...sources.tracing import Hints
from ...sources.tracing.copies import Unfit
from ...sources.tracing.probing import SAME_PSNR, calm_trial, probe, scale_of
from .graph import Padding, PlainGraph

log = logging.getLogger("pnen")

MULTIPLES = (1, 2, 3, 4, 6, 7, 8, 12, 16, 24, 32, 48, 64, 128)
SIDES = ((77, 91), (131, 67))
"""Rounded up to an odd number of multiples, so that a larger multiple shows itself."""
LARGEST_MINIMUM = 128
FIXED_SIDE = 256

Works = Callable[[int, int], bool]


def plain_graph(source: Source, hints: Hints) -> PlainGraph:
    """For any size if the graph allows that, and else for one."""
    known, declared = source.config, source.onnx.size if source.onnx else None
    padding = Padding(hints.multiple or known.multiple, known.minimum, square=known.square, mirrors=known.published)
    if declared:
        channels = hints.channels or 3
        image = torch.zeros(1, channels, *declared)
        scale = scale_of(source, image, source.result(image), hints.scale)
    else:
        given = hints.channels or (known.channels if known.published else None)
        channels, scale, _ = probe(source, replace(hints, channels=given, multiple=padding.multiple))

    runs = partial(_runs, source, channels, scale)
    multiples = [hints.multiple] if hints.multiple else [padding.multiple * n for n in MULTIPLES]
    for candidate in (replace(padding, multiple=multiple) for multiple in multiples):
        if all(runs(*size) for size in _odd_sizes(candidate)):
            graph = PlainGraph(_graph_of(source, channels, _odd_sizes(candidate)[0]), channels, scale, candidate)
            if general := _for_any_size(source, graph):
                return general
            break

    fixed = declared or replace(padding, multiple=max(padding.multiple, 64)).size(FIXED_SIDE, FIXED_SIDE)
    graph = PlainGraph(_graph_of(source, channels, fixed), channels, scale, replace(padding, fixed=fixed))
    if not _agreement(source, graph)(*fixed):
        raise PnenError(f"the stock exporter's graph of {source.name} gives other results than it does")
    log.warning(
        "the graph of %s takes only %d×%d pixels, so an image is padded to that, and runs in faded tiles if a "
        "side is above %d; a graph with dynamic axes would do better",
        *(source.name, fixed[1], fixed[0], min(fixed)),
    )
    return graph


def _odd_sizes(padding: Padding) -> list[tuple[int, int]]:
    def odd(length: int) -> int:
        return (padding.side(length) // padding.multiple | 1) * padding.multiple

    return [padding.size(odd(height), odd(width)) for height, width in SIDES]


def _runs(source: Source, channels: int, scale: int, height: int, width: int) -> bool:
    image = torch.full((1, channels, height, width), 0.5)
    try:
        return bool(scale_of(source, image, source.result(image), scale))
    except Unfit:
        return False


def _agreement(source: Source, graph: PlainGraph) -> Works:
    """Whether the graph gives what the network gives on an image of some size."""
    session = open_session(graph.inner, f"the graph of {source.name}")

    def agrees(height: int, width: int) -> bool:
        try:
            image, expected = calm_trial(source, graph.channels, height, width, graph.scale)
            # The user's own graph is the reference already.
            found, peak = (
                expected.numpy() if source.onnx else session(image.numpy())[0],
                max(1.0, float(expected.abs().max())),
            )
        except PnenError:
            return False
        return found.shape == expected.shape and psnr(found / peak, expected.numpy() / peak) >= SAME_PSNR

    return agrees


def _for_any_size(source: Source, graph: PlainGraph) -> PlainGraph | None:
    """`graph` with the least side that it takes, unless it has the example's size baked in."""
    agrees, padding = _agreement(source, graph), graph.padding
    sides = range(padding.side(1), max(padding.side(1), LARGEST_MINIMUM) + 1, padding.multiple)
    least = 0 if agrees(sides[0], sides[0]) else bisect_left(sides, True, 1, key=lambda side: agrees(side, side))
    if least == len(sides):
        return None
    padding = replace(padding, minimum=sides[least])
    others = [*_odd_sizes(padding)[1:], padding.size(64, 64), *([] if padding.square else [padding.size(1, 531)])]
    return replace(graph, padding=padding) if all(agrees(*size) for size in others) else None


class _Unpadded(nn.Module):
    """A published network without its wrapper's padding, which our ends do for any size."""

    def __init__(self, model: Foreign) -> None:
        super().__init__()
        self.network, self.call = model.network, model.call

    def forward(self, image: Tensor) -> Tensor:
        return self.call(self.network, image)


def _graph_of(source: Source, channels: int, size: tuple[int, int]) -> ModelProto:
    if source.onnx:
        return source.onnx.model
    module, file, axes = source.network().module, io.BytesIO(), {2: "height", 3: "width"}
    module = _Unpadded(module).eval() if isinstance(module, Foreign) else module
    example = (torch.rand(1, channels, *size),)
    try:
        # The exporter of TorchScript follows sizes through a transformer in seconds, and needs no further package.
        with warnings.catch_warnings(action="ignore"):
            names = {"input_names": ["image"], "output_names": ["result"], "dynamic_axes": {"image": axes}}
            torch.onnx.export(module, example, file, opset_version=OPSET, dynamo=False, **names)  # type: ignore[arg-type]
    except Exception as error:
        raise PnenError(f"PyTorch's exporter fails: {first_line(error)}") from error
    model = onnx.load_from_string(file.getvalue())
    if not model.graph.input:
        raise PnenError(f"the result of {source.name} does not come from the image")
    set_ends(model, "image", "result")
    return model
