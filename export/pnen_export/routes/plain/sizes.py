"""Getting a network's plain graph, and finding by trial the sizes on which that is the network."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import torch

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.metrics import psnr
from pnen_training.models.sizes import SizeRule

from ...sources.onnx_session import open_session
from ...sources.source import Source
from ...sources.tracing import Hints
from ...sources.tracing.copies import Unfit
from ...sources.tracing.probing import SAME_PSNR, calm_trial, noise, probe, scale_of
from .graph import PlainGraph
from .stock import stock_graph

log = logging.getLogger("pnen")

MULTIPLES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64, 128)
SIDES = ((77, 91), (131, 67))
"""Rounded up to an odd number of multiples, so that a larger multiple shows itself."""
LARGEST_MINIMUM = 128

Works = Callable[[int, int], bool]


def plain_graph(source: Source, hints: Hints, settings: Mapping[str, float]) -> PlainGraph:
    """For any size if the network takes several, and else for its one."""
    known = source.config.sizes
    rule = replace(known, multiple=hints.multiple or known.multiple)
    if source.onnx:
        channels, example = source.onnx.channels, source.onnx.size
        scale = scale_of(source, image := noise(channels, *example), source.result(image), hints.scale)
    else:
        given = hints.channels or (source.config.channels if source.model else None)
        channels, scale, side = probe(source, replace(hints, channels=given, multiple=rule.multiple))
        example = side, side

    def graph_for(rule: SizeRule, size: tuple[int, int]) -> PlainGraph:
        if source.onnx:
            return PlainGraph(source.onnx.model, channels, scale, rule)
        model = stock_graph(source.network().module, (1, channels, *size), settings, any_size=not rule.fixed)
        return PlainGraph(model, channels, scale, rule)

    runs = partial(_runs, source, channels, scale)
    multiples = [hints.multiple] if hints.multiple else [rule.multiple * n for n in MULTIPLES]
    for candidate in (replace(rule, multiple=multiple) for multiple in multiples):
        if all(runs(*size) for size in _odd_sizes(candidate)):
            if general := _for_any_size(source, graph_for(candidate, _odd_sizes(candidate)[0])):
                return general
            if not source.onnx:
                raise PnenError(f"PyTorch's exporter gives a graph that is {source.name} only at some sizes")
            break

    graph = graph_for(replace(rule, fixed=example), example)
    if not _agreement(source, graph)(*example):
        raise PnenError(f"the stock exporter's graph of {source.name} gives other results than it does")
    message = "%s takes only %d×%d pixels, so a smaller image is padded to that, and a larger one runs in faded tiles"
    log.warning(message, source.name, example[1], example[0])
    return graph


def _odd_sizes(rule: SizeRule) -> list[tuple[int, int]]:
    def odd(length: int) -> int:
        return (rule.side(length) // rule.multiple | 1) * rule.multiple

    return [rule.size(odd(height), odd(width)) for height, width in SIDES]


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
    agrees, rule = _agreement(source, graph), graph.sizes
    sides = range(rule.side(1), max(rule.side(1), LARGEST_MINIMUM) + 1, rule.multiple)
    least = 0 if agrees(sides[0], sides[0]) else bisect_left(sides, True, 1, key=lambda side: agrees(side, side))
    if least == len(sides):
        return None
    rule = replace(rule, minimum=sides[least])
    others = [*_odd_sizes(rule)[1:], rule.size(64, 64), *([] if rule.square else [rule.size(1, 531)])]
    return replace(graph, sizes=rule) if all(agrees(*size) for size in others) else None
