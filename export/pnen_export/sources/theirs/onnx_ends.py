"""Giving a graph, as converters leave it, the ends that pnen runs: one 1×C×H×W image of floats, in and out."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import isqrt

import numpy as np
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from pnen_runtime.errors import PnenError

from ...graphs.builder import Builder, Ints
from ..onnx_session import open_session
from ..tracing.probing import SIDES, noise
from .onnx_file import CHANNELS, OnnxFile, declared_sides, set_ends, surround

WHITES: dict[int, int] = {TensorProto.FLOAT: 1, TensorProto.UINT8: 255, TensorProto.UINT16: 65535}
ROUNDING = ("Cast", "Floor", "Round")
KEEP_LEVELS = (*ROUNDING, "Clip", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze")
BAKED_SIDES = range(8, 2049)
MOST_SIZES = 300


@dataclass(frozen=True)
class PictureGraph:
    model: ModelProto
    """Its input takes any height and width as far as its declaration goes, though its nodes may not."""
    channels: int
    size: tuple[int, int]
    """A height and width that it runs on: those that the file declares, if it does."""


def picture_graph(file: OnnxFile, take: str | None, settings: Mapping[str, float]) -> PictureGraph:
    model, name = copy.deepcopy(file.model), file.files[0].name
    image, result = next(x for x in model.graph.input if x.name == file.image), _taken(model.graph, take, name)
    axes, white = len(declared_sides(image)), _white(image, f"{name} takes")
    if len(gives := declared_sides(result)) not in (3, 4):
        raise PnenError(f"{name} gives a tensor of {len(gives)} axes, so it does not turn an image into another")
    others = [value for value in model.graph.input if value.name != file.image]
    planes = {key: value for key, value in settings.items() if key not in {value.name for value in others}}
    if unset := [value.name for value in others if value.name not in settings]:
        flags = " ".join(f"--set {key}=VALUE" for key in unset)
        raise PnenError(f"{name} has {len(others) + 1} inputs, and pnen gives a model one image: add {flags}")
    choices = [file.channels - len(planes)] if file.channels else [3, 1]
    if choices[0] not in CHANNELS:
        advice = "give each further plane, such as a noise level, its value with --set NAME=VALUE"
        problem = f"has no input {' or '.join(planes)}, nor as many spare planes" if planes else advice
        raise PnenError(f"{name} takes {file.channels} channels{', and' if planes else ':'} {problem}")

    _feed(model.graph, file, axes, others, settings)
    result_white, last = _white(result, f"{name} gives"), result.name
    set_ends(model, file.image, last if result_white == 1 else _unrounded(model.graph, last))

    def before(b: Builder, x: str) -> str:
        x = x if white == 1 else b.op("Mul", x, b.constant(white, np.float32))
        if planes:
            shape = b.ints(b.size(x, 0), 1, b.size(x, 2), b.size(x, 3))
            x = b.op("Concat", x, *(b.op("Expand", b.setting(*plane), shape) for plane in planes.items()), axis=1)
        x = b.transpose(x, (0, 2, 3, 1)) if file.channels_last else x
        return x if axes == 4 else b.op("Squeeze", x, b.ints(0))

    surround(
        model, before, lambda b, y: y if result_white == 1 else b.op("Div", y, b.constant(result_white, np.float32))
    )
    channels, size, found = _first_run(model, file, choices)
    surround(model, after=partial(_as_planes, found.shape, channels))
    if (batch := file.sides[0] or 1) > 1 and not _takes_one(model, name, (batch, channels, *size)):
        surround(model, lambda b, x: b.op("Tile", x, b.ints(batch, 1, 1, 1)), lambda b, y: b.slice(y, 0, 0, 1))
    return PictureGraph(model, channels, size)


def _taken(graph: GraphProto, take: str | None, name: str) -> ValueInfoProto:
    choices = {str(index): value for index, value in enumerate(graph.output)} | {x.name: x for x in graph.output}
    if take in choices or (take is None and len(graph.output) == 1):
        return choices[take] if take else graph.output[0]
    names = ", ".join(value.name for value in graph.output)
    problem = f"has no output {take}" if take else f"has {len(graph.output)} outputs"
    raise PnenError(f"{name} {problem}: choose among {names} with --take, by name or by its place from 0")


def _white(end: ValueInfoProto, what: str) -> int:
    if (kind := end.type.tensor_type.elem_type or TensorProto.FLOAT) not in WHITES:
        raise PnenError(f"{what} {TensorProto.DataType.Name(kind).lower()} values, not floats, uint8 or uint16")
    return WHITES[kind]


def _feed(
    graph: GraphProto, file: OnnxFile, axes: int, others: list[ValueInfoProto], settings: Mapping[str, float]
) -> None:
    """Fill each further input with its setting. One that has a height and a width gets the image's."""
    b, first = Builder(), axes - 2 - file.channels_last
    b.scope = "settings"
    for value in others:
        declared = declared_sides(value) if value.type.tensor_type.HasField("shape") else [1]
        sides: list[int | Ints] = [side or 1 for side in declared]
        for axis, own in zip((first, first + 1), file.sides[2:], strict=True):
            if len(declared) == axes and declared[axis] in (None, own):
                sides[axis] = b.size(file.image, axis)
        number = b.setting(value.name, settings[value.name])
        filled = b.op("Expand", number, b.ints(*sides)) if sides else b.op("Squeeze", number, b.ints(0))
        b.nodes.append(helper.make_node("Cast", [filled], [value.name], to=value.type.tensor_type.elem_type))
    for node in reversed(b.nodes):
        graph.node.insert(0, node)
    graph.initializer.extend(b.initializers)


def _unrounded(graph: GraphProto, result: str) -> str:
    """Make the output of whole numbers floats. Were they still rounded, back ends would differ by whole levels."""
    makers, chain = {name: node for node in graph.node for name in node.output}, list[NodeProto]()
    while (node := makers.get(chain[-1].input[0] if chain else result)) and node.op_type in KEEP_LEVELS:
        chain.append(node)
    truncates = chain and all(node.op_type != "Round" for node in chain)
    for node in chain:
        if node.op_type in ROUNDING:
            node.op_type = "Identity"
            del node.attribute[:]
    if truncates:  # which loses half a level on average. This comes before any clipping, so that white stays white.
        source, place = chain[-1].input[0], list(graph.node).index(chain[-1])
        graph.initializer.append(numpy_helper.from_array(np.array(0.5, np.float32), f"{source}/half"))
        graph.node.insert(place, helper.make_node("Sub", [source, f"{source}/half"], [f"{source}/centred"]))
        graph.node[place + 1].input[0] = f"{source}/centred"
    return result


def _first_run(
    model: ModelProto, file: OnnxFile, choices: list[int]
) -> tuple[int, tuple[int, int], NDArray[np.float32]]:
    """The channels and a size that the graph takes, and its result."""
    run, errors = open_session(model, file.files[0].name), []
    usual = [(file.sides[2] or side, file.sides[3] or side) for side in SIDES]
    sizes = [file.size] if file.size else list(dict.fromkeys([*usual, *_baked_sizes(model.graph)]))[:MOST_SIZES]
    for size, channels in product(sizes, choices):
        try:
            return channels, size, run(noise(channels, *size).repeat(file.sides[0] or 1, 1, 1, 1).numpy())[0]
        except PnenError as error:
            errors.append(error)
    tried = (
        "the size that it declares" if file.size else f"each of {len(sizes)} sizes, such as {usual[0][1]}×{usual[0][0]}"
    )
    raise PnenError(f"{file.files[0].name} fails on {tried} ({errors[0]})")


def _baked_sizes(graph: GraphProto) -> Iterator[tuple[int, int]]:
    """A graph that declares any size may still hold its example's, or a multiple of that, among its constants."""
    tensors = [*graph.initializer, *(x.t for node in graph.node for x in node.attribute if x.HasField("t"))]
    shapes = [
        numpy_helper.to_array(x).tolist() if x.data_type == TensorProto.INT64 and len(x.dims) == 1 else x.dims[2:]
        for x in tensors
    ]
    pairs = [pair for shape in shapes for pair in list(pairwise(shape[:8]))[::-1]]
    pairs += [
        (shape[i] * shape[i + 1], shape[i + 2] * shape[i + 3]) for shape in shapes if len(shape) == 6 for i in (1, 2)
    ]  # windows
    pairs += [(isqrt(n),) * 2 for shape in shapes for n in shape[:8] if n > 0 and isqrt(n) ** 2 == n]  # tokens
    for factor, (height, width) in product((1, 1 / 2, 1 / 4, 1 / 3, 2, 4, 8), dict.fromkeys(pairs)):
        if height * factor in BAKED_SIDES and width * factor in BAKED_SIDES:
            yield int(height * factor), int(width * factor)


def _as_planes(shape: tuple[int, ...], channels: int, b: Builder, result: str) -> str:
    """The output need not have the input's layout."""
    if len(shape) == 3:
        result, shape = b.op("Unsqueeze", result, b.ints(0)), (1, *shape)
    return b.transpose(result, (0, 3, 1, 2)) if len(shape) == 4 and shape[1] != channels == shape[3] else result


def _takes_one(model: ModelProto, name: str, shape: tuple[int, ...]) -> bool:
    """Whether a graph that declares a batch gives the same for an image by itself."""
    run, image = open_session(model, name), noise(*shape[1:]).numpy()
    with suppress(PnenError):
        alone, among = run(image)[0], run(image.repeat(shape[0], 0))[0][:1]
        return alone.shape == among.shape and np.allclose(alone, among, 1e-4, 1e-4)
    return False
