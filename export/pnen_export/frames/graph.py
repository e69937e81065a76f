"""Wrapping a finished graph so that it takes and gives interleaved 8-bit pixels, and has the strength as an input.

It works on the file's bytes, since `--from` does without onnx.
"""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pnen_runtime.exports.graph_header import METADATA_KEY
from pnen_runtime.exports.spec import INPUT, NEXT_STATE, OUTPUT, STATE, STRENGTH, ModelSpec, Strength

from ..package import protobuf as pb

# Field numbers and enumerators of onnx.proto.
GRAPH_INPUT, GRAPH_OUTPUT, GRAPH_VALUE_INFO = 11, 12, 13
NODE_OUTPUT, NODE_NAME, NODE_OPERATOR, NODE_ATTRIBUTE = 2, 3, 4, 5
ATTRIBUTE_NAME, ATTRIBUTE_INT, ATTRIBUTE_GRAPH, ATTRIBUTE_INTS, ATTRIBUTE_TYPE = 1, 3, 6, 8, 20
VALUE_NAME, VALUE_TYPE, TYPE_TENSOR = 1, 2, 1
TENSOR_ELEMENT, TENSOR_SHAPE, SHAPE_DIM, DIM_VALUE = 1, 2, 1, 1
IS_INT, IS_INTS = 2, 7
FLOAT, UINT8, INT64 = 1, 2, 7
TENSOR_DIMS = 1

PREFIX = "pnen/frames/"
INNER = {name.encode(): f"{PREFIX}network_{name}".encode() for name in (INPUT, OUTPUT, STRENGTH, STATE, NEXT_STATE)}
"""What the wrapped graph's tensors are called, once the wrapper has taken their names."""


def for_frames(model: bytes, spec: ModelSpec) -> bytes:
    def changed(number: int, value: Any) -> Any:
        if number == pb.MODEL_GRAPH:
            return _wrapped(value, spec)
        if number == pb.MODEL_METADATA and (entry := pb.entry(value))[0] == METADATA_KEY.encode():
            header = json.dumps(json.loads(entry[1]) | {"frames": True})
            return pb.encode([(pb.ENTRY_KEY, entry[0]), (pb.ENTRY_VALUE, header.encode())])
        return value

    return pb.encode((number, changed(number, value)) for number, value in pb.fields(model))


class _Nodes:
    """Collects the fields that new nodes and their constants add to a graph."""

    def __init__(self, scope: str) -> None:
        self.fields: list[pb.Field] = []
        self._scope = scope

    def __call__(
        self, operator: str, *inputs: str | float | list[int], output: str = "", **attributes: int | list[int]
    ) -> str:
        names = [x if isinstance(x, str) else self._constant(x) for x in inputs]
        name = self._fresh_name()
        node = [
            *((pb.NODE_INPUT, x.encode()) for x in names),
            (NODE_OUTPUT, (output or name).encode()),
            (NODE_NAME, name.encode()),
            (NODE_OPERATOR, operator.encode()),
            *((NODE_ATTRIBUTE, _attribute(*item)) for item in attributes.items()),
        ]
        self.fields.append((pb.GRAPH_NODE, pb.encode(node)))
        return output or name

    def _constant(self, value: float | list[int]) -> str:
        name, (kind, dtype) = self._fresh_name(), (INT64, "<i8") if isinstance(value, list) else (FLOAT, "<f4")
        tensor: list[pb.Field] = [(TENSOR_DIMS, length) for length in np.shape(value)]
        tensor += [
            (pb.TENSOR_TYPE, kind),
            (pb.TENSOR_NAME, name.encode()),
            (pb.TENSOR_DATA, np.array(value, dtype).tobytes()),
        ]
        self.fields.append((pb.GRAPH_INITIALIZER, pb.encode(tensor)))
        return name

    def _fresh_name(self) -> str:
        return f"{PREFIX}{self._scope}{len(self.fields)}"


def _dose(node: _Nodes, spec: ModelSpec, rule: Strength) -> tuple[str, str | None]:
    """As libpnen's `dose_of`. There is no share where it would always be 1."""
    if rule.mixes and rule.high > 1 and spec.scale == 1:  # two passes
        second = node("Greater", STRENGTH, 1)
        share = node("Div", node("Log", STRENGTH), math.log(rule.high))
        return node("Where", second, rule.gain(rule.high), 1), node("Where", second, share, STRENGTH)
    gain = node("Pow", node("Max", STRENGTH, 1) if rule.mixes else STRENGTH, -rule.exponent)
    return gain, STRENGTH if rule.mixes and spec.scale == 1 else None


def _wrapped(graph: memoryview, spec: ModelSpec) -> bytes:
    """The arithmetic is that of libpnen's strength and pixels. TensorRT can only cast 8-bit pixels."""
    before, after, rule = _Nodes("before"), _Nodes("after"), spec.strength
    x = before("Div", before("Transpose", before("Cast", INPUT, to=FLOAT), perm=[0, 3, 1, 2]), 255)
    y = INNER[OUTPUT.encode()].decode()
    if spec.memory_frames:
        y = after("Slice", after("Identity", y, output=NEXT_STATE), [0], [spec.channels], [1])
    if spec.strength:
        gain, share = _dose(before, spec, spec.strength)
        offset = before("Mul", before("Sub", 1, gain), 0.5)
        x = before("Add", before("Mul", x, gain), offset)
        if share:
            y = after("Add", after("Mul", after("Sub", y, x), share), x)
        y = after("Div", after("Sub", y, offset), gain)
    x = before("Concat", x, STATE, axis=1) if spec.memory_frames else x
    before("Identity", x, output=INNER[INPUT.encode()].decode())
    levels = after("Add", after("Mul", after("Min", after("Max", y, 0), 1), 255), 0.5)  # the cast truncates
    after("Cast", after("Transpose", levels, perm=[0, 2, 3, 1]), output=OUTPUT, to=UINT8)

    inner: list[pb.Field] = []
    ends: list[pb.Field] = [(GRAPH_INPUT, _value(STRENGTH, FLOAT, [_length(1)]))] if rule else []
    for number, value in pb.fields(graph):
        if number in (GRAPH_INPUT, GRAPH_OUTPUT) and (name := _field(value, VALUE_NAME).decode()) in (INPUT, OUTPUT):
            batch, _, *size = (d for _, d in pb.strings(_field(value, VALUE_TYPE, TYPE_TENSOR, TENSOR_SHAPE)))
            ends.insert(0, (number, _value(name, UINT8, [batch, *size, _length(spec.channels)])))
            if spec.memory_frames:
                state = STATE if name == INPUT else NEXT_STATE
                ends.append((number, _value(state, FLOAT, [batch, _length(spec.output_channels), *size])))
        else:
            inner.append((number, value))
    return pb.encode([*before.fields, *_renamed(inner), *after.fields, *ends])


def _attribute(name: str, value: int | list[int]) -> bytes:
    if isinstance(value, int):
        return pb.encode([(ATTRIBUTE_NAME, name.encode()), (ATTRIBUTE_INT, value), (ATTRIBUTE_TYPE, IS_INT)])
    items = ((ATTRIBUTE_INTS, item) for item in value)
    return pb.encode([(ATTRIBUTE_NAME, name.encode()), *items, (ATTRIBUTE_TYPE, IS_INTS)])


def _field(message: bytes | memoryview, *path: int) -> bytes:
    for number in path:
        message = dict(pb.strings(message)).get(number, b"")
    return bytes(message)


def _length(value: int) -> bytes:
    return pb.encode([(DIM_VALUE, value)])


def _value(name: str, element: int, dims: list[Any]) -> bytes:
    tensor = pb.encode([(TENSOR_ELEMENT, element), (TENSOR_SHAPE, pb.encode((SHAPE_DIM, dim) for dim in dims))])
    return pb.encode([(VALUE_NAME, name.encode()), (VALUE_TYPE, pb.encode([(TYPE_TENSOR, tensor)]))])


def _renamed(graph: list[pb.Field]) -> Iterator[pb.Field]:
    places = dict.fromkeys((GRAPH_INPUT, GRAPH_OUTPUT, GRAPH_VALUE_INFO), (VALUE_NAME,))
    names_in = {**places, pb.GRAPH_NODE: (pb.NODE_INPUT, NODE_OUTPUT), pb.GRAPH_INITIALIZER: (pb.TENSOR_NAME,)}
    for number, message in graph:
        if number not in names_in:
            yield number, message
            continue
        fields: list[pb.Field] = [
            (n, INNER.get(bytes(x), x) if n in names_in[number] else x) for n, x in pb.fields(message)
        ]
        if number == pb.GRAPH_NODE:
            fields = [(n, _with_renamed_body(x) if n == NODE_ATTRIBUTE else x) for n, x in fields]
        yield number, pb.encode(fields)


def _with_renamed_body(attribute: memoryview) -> bytes | memoryview:
    """The body of a loop or a branch may read the tensors around it."""
    try:
        fields = list(pb.fields(attribute))
    except ValueError:  # it holds a float, whose wire type `fields` does not read, and so no body
        return attribute
    return pb.encode((n, pb.encode(_renamed(list(pb.fields(x)))) if n == ATTRIBUTE_GRAPH else x) for n, x in fields)
