"""Reading someone else's ONNX file, in FP32 and in a recent opset."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message
from onnx import GraphProto, ModelProto, TensorProto, ValueInfoProto, helper, numpy_helper, version_converter

from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.graph_header import METADATA_KEY
from pnen_training.weight_files import what_it_is

from ...graphs.builder import Builder

OLDEST_OPSET = 13
"""An older file is converted to `USUAL_OPSET`."""
USUAL_OPSET = 17
OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
CHANNELS = (1, 3)
MOST_PLANES = 6


@dataclass(frozen=True)
class OnnxFile:
    model: ModelProto
    image: str
    """The input that takes the picture."""
    sides: tuple[int | None, ...]
    """What that declares, as N, C, H and W."""
    channels_last: bool
    stored_as: str
    """The opset and the type of the file as it was."""
    files: tuple[Path, ...]
    """The file, and those that it keeps weights in."""

    @property
    def channels(self) -> int | None:
        return self.sides[1]

    @property
    def size(self) -> tuple[int, int] | None:
        """The one height and width that the file declares, if it does."""
        height, width = self.sides[2:]
        return (height, width) if height and width else None

    @property
    def parameters(self) -> int:
        return sum(math.prod(tensor.dims) for tensor in self.model.graph.initializer)


def read_onnx(path: Path) -> OnnxFile:
    model, files = _load(path)
    constants = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in constants]
    if not (pictures := [value for value in inputs if len(declared_sides(value)) in (3, 4)]):
        takes = f"a tensor of {len(declared_sides(inputs[0]))} axes" if inputs else "nothing"
        raise PnenError(f"{path} takes {takes}, so it does not turn an image into another")
    # A map of noise levels has one channel, and a level for each image has one pixel.
    image = min(pictures, key=lambda value: (3 not in declared_sides(value), declared_sides(value)[-2] == 1))
    sides = [1, *declared_sides(image)][-4:]
    if channels_last := sides[1] not in CHANNELS and sides[3] is not None and sides[3] <= MOST_PLANES:
        sides.insert(1, sides.pop())
    stored_as = f"opset {opset_of(model)}, {TensorProto.DataType.Name(image.type.tensor_type.elem_type).lower()}"
    name, model = image.name, _recent(model, path)
    for index in reversed([i for i, value in enumerate(model.graph.input) if value.name in constants]):
        del model.graph.input[index]
    _widen(model.graph)
    return OnnxFile(model, name, tuple(sides), channels_last, stored_as, files)


def _load(path: Path) -> tuple[ModelProto, tuple[Path, ...]]:
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
        entries = (entry for tensor in _tensors_in(model) for entry in tensor.external_data)
        beside = sorted({path.parent / entry.value for entry in entries if entry.key == "location"})
        onnx.load_external_data_for_model(model, str(path.parent))
    except OSError as error:
        raise PnenError(f"cannot read {error.filename or path}: {first_line(error)}") from error
    except DecodeError as error:
        raise PnenError(f"{path} is {what_it_is(path, 'truncated, or is not an ONNX file')}") from error
    except (onnx.checker.ValidationError, ValueError) as error:
        raise PnenError(f"{path} keeps its weights in a file that cannot be used: {first_line(error)}") from error
    if not model.graph.output:
        raise PnenError(f"{path} is {what_it_is(path, 'not an ONNX graph')}")
    if any(entry.key == METADATA_KEY for entry in model.metadata_props):
        raise PnenError(f"{path} is an export already: to build its plan or check it again, give it to --from")
    return model, (path, *beside)


def _tensors_in(message: Any) -> Iterator[TensorProto]:
    """Wherever they lie: among the initializers, in a node, in a branch or in a function."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type:
            for inner in (value,) if isinstance(value, Message) else value:
                yield from _tensors_in(inner)


def declared_sides(value: ValueInfoProto) -> list[int | None]:
    """None where a side is free, which some converters write as −1."""
    declared = value.type.tensor_type
    sides = [side.dim_value if side.dim_value > 0 else None for side in declared.shape.dim]
    return sides if declared.HasField("shape") else [None] * 4


def opset_of(model: ModelProto) -> int:
    return next((entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")), USUAL_OPSET)


def _recent(model: ModelProto, path: Path) -> ModelProto:
    if (opset := opset_of(model)) < OLDEST_OPSET:
        model.ir_version = max(model.ir_version, 7)  # before 4, every weight had to be an input too
        try:
            model = version_converter.convert_version(model, USUAL_OPSET)
        except Exception as error:  # its C++ raises several kinds
            raise PnenError(f"{path} has opset {opset}, and cannot be converted: {first_line(error)}") from error
    # onnx writes its newest version, which onnxruntime may not know yet.
    model.ir_version = max(8, helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True))
    return model


def graphs_in(graph: GraphProto) -> Iterator[GraphProto]:
    """`graph`, and the bodies of its loops and branches."""
    yield graph
    for attribute in (attribute for node in graph.node for attribute in node.attribute):
        for inner in (attribute.g,) if attribute.HasField("g") else attribute.graphs:
            yield from graphs_in(inner)


def _widen(outermost: GraphProto) -> None:
    """Make every float FP32. Our own choice of FP16 then follows, where it is safe."""
    for graph in graphs_in(outermost):
        attributes = [attribute for node in graph.node for attribute in node.attribute]
        for tensor in (*graph.initializer, *(attribute.t for attribute in attributes if attribute.HasField("t"))):
            if tensor.data_type in OTHER_FLOATS:
                tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
        for attribute in attributes:
            if attribute.name in ("to", "dtype") and attribute.i in OTHER_FLOATS:
                attribute.i = TensorProto.FLOAT
        for value in (*graph.input, *graph.output):
            if value.type.tensor_type.elem_type in OTHER_FLOATS:
                value.type.tensor_type.elem_type = TensorProto.FLOAT


def set_ends(model: ModelProto, image: str, result: str) -> None:
    """Make these the one input and the one output, of any size, and forget the sizes that were noted inside."""
    for values, name in ((model.graph.input, image), (model.graph.output, result)):
        del values[:]
        values.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4))
    for graph in graphs_in(model.graph):
        del graph.value_info[:]


Nodes = Callable[[Builder, str], str]
"""Adds nodes behind a tensor, and returns the last one's."""


def surround(model: ModelProto, before: Nodes = lambda b, x: x, after: Nodes = lambda b, x: x) -> None:
    """Put nodes before the graph's input, and after its output."""
    graph, first, last = model.graph, Builder(), Builder()
    image, result = graph.input[0].name, graph.output[0].name
    first.scope, last.scope = f"{image}/before", f"{result}/after"
    first.nodes.append(helper.make_node("Identity", [before(first, first.scope)], [image]))
    last.nodes.append(helper.make_node("Identity", [after(last, result)], [last.scope]))
    for node in reversed(first.nodes):
        graph.node.insert(0, node)
    graph.node.extend(last.nodes)
    graph.initializer.extend([*first.initializers, *last.initializers])
    set_ends(model, first.scope, last.scope)
