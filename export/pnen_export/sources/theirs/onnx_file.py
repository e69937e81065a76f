"""Reading someone else's ONNX file, and bringing it into one form: FP32, from one N×C×H×W image to another."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import GraphProto, ModelProto, TensorProto, ValueInfoProto, helper, numpy_helper, version_converter

from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.graph_header import METADATA_KEY
from pnen_training.weight_files import what_it_is

log = logging.getLogger("pnen")

OLDEST_OPSET = 13
"""An older file is converted to `USUAL_OPSET`."""
USUAL_OPSET = 17
NARROW = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
CHANNELS = (1, 3)


@dataclass(frozen=True)
class OnnxFile:
    model: ModelProto
    """Its input takes any height and width as far as its declaration goes, though its nodes may not."""
    channels: int | None
    size: tuple[int, int] | None
    """The one height and width that the file declares, if it does."""
    stored_as: str
    """The opset and the type of the file as it was."""

    @property
    def parameters(self) -> int:
        return sum(math.prod(tensor.dims) for tensor in self.model.graph.initializer)


def read_onnx(path: Path) -> OnnxFile:
    model = _load(path)
    graph = model.graph
    constants = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in constants]
    if len(inputs) != 1:
        names = ", ".join(value.name for value in inputs) or "none"
        raise PnenError(f"{path} has {len(inputs)} inputs ({names}); pnen gives a model one image")
    if len(graph.output) > 1:
        log.warning("%s has %d outputs; taking the first, %s", path, len(graph.output), graph.output[0].name)
    image, result = inputs[0], graph.output[0]
    kind, sides = image.type.tensor_type.elem_type, _sides(image)
    if kind not in (TensorProto.FLOAT, *NARROW):
        raise PnenError(f"{path} takes {TensorProto.DataType.Name(kind).lower()} values; pnen gives a model floats")
    for value, end in ((image, "takes"), (result, "gives")):
        if len(declared := _sides(value)) != 4:
            raise PnenError(f"{path} {end} a tensor of {len(declared)} axes, so it does not turn an image into another")
    channels_last = sides[1] not in CHANNELS and sides[3] in CHANNELS
    channels, height, width = (sides[axis] for axis in ((3, 1, 2) if channels_last else (1, 2, 3)))
    if channels not in (None, *CHANNELS):
        raise PnenError(f"{path} takes {channels} channels; pnen runs grey to grey, and RGB to RGB")

    stored_as = f"opset {opset_of(model)}, {TensorProto.DataType.Name(kind).lower()}"
    ends = image.name, result.name
    model = _recent(model, path)
    _widen(model.graph)
    set_ends(model, *ends)
    if channels_last:
        surround(model, ("Transpose", [], {"perm": [0, 2, 3, 1]}), ("Transpose", [], {"perm": [0, 3, 1, 2]}))
    return OnnxFile(model, channels, (height, width) if height and width else None, stored_as)


def _load(path: Path) -> ModelProto:
    try:
        model = onnx.load(path, format="protobuf")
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
    return model


def _sides(value: ValueInfoProto) -> list[int | None]:
    declared = value.type.tensor_type
    return [side.dim_value or None for side in declared.shape.dim] if declared.HasField("shape") else [None] * 4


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
    """Make every 16-bit float FP32. Our own choice of FP16 then follows, where it is safe."""
    for graph in graphs_in(outermost):
        attributes = [attribute for node in graph.node for attribute in node.attribute]
        for tensor in (*graph.initializer, *(attribute.t for attribute in attributes if attribute.HasField("t"))):
            if tensor.data_type in NARROW:
                tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
        for attribute in attributes:
            if attribute.name in ("to", "dtype") and attribute.i in NARROW:
                attribute.i = TensorProto.FLOAT
        for value in (*graph.input, *graph.output):
            if value.type.tensor_type.elem_type in NARROW:
                value.type.tensor_type.elem_type = TensorProto.FLOAT


def set_ends(model: ModelProto, image: str, result: str) -> None:
    """Make these the one input and the one output, of any size, and forget the sizes that were noted inside."""
    for values, name in ((model.graph.input, image), (model.graph.output, result)):
        del values[:]
        values.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4))
    for graph in graphs_in(model.graph):
        del graph.value_info[:]


EndNode = tuple[str, list[float], dict[str, list[int]]]
"""An operator, the numbers that are its further inputs, and its attributes."""


def surround(model: ModelProto, before: EndNode, after: EndNode) -> None:
    """Put a node before the graph's input, and one after its output."""
    graph = model.graph
    image, result = graph.input[0].name, graph.output[0].name
    new_image, new_result = f"{image}/before", f"{result}/after"

    def node(end: EndNode, source: str, target: str) -> onnx.NodeProto:
        kind, numbers, attributes = end
        constants = [numpy_helper.from_array(np.array(x, np.float32), f"{target}/{kind}") for x in numbers]
        graph.initializer.extend(constants)
        return helper.make_node(kind, [source, *(x.name for x in constants)], [target], **attributes)  # type: ignore[arg-type]

    graph.node.insert(0, node(before, new_image, image))
    graph.node.append(node(after, result, new_result))
    set_ends(model, new_image, new_result)
