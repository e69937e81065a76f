"""Putting a packed graph's weights back into it. `docs/formats.md` describes packing.

A back end is then given the very graph that the gate checked, and none has to find or understand external data.
"""

from collections.abc import Iterator

import numpy as np

from . import protobuf as pb

WIDENED = b"/stored"
"""Ends the name of an FP16 tensor that stands for an FP32 one, by way of a Cast."""
_FLOAT = 1  # TensorProto.DataType


def with_weights(model: bytes, weights: bytes) -> bytes:
    """Raises ValueError if the two do not belong together."""
    return pb.encode(
        (number, pb.encode(_graph(value, weights)) if number == pb.MODEL_GRAPH else value)
        for number, value in pb.fields(model)
    )


def _graph(graph: memoryview, weights: bytes) -> Iterator[pb.Field]:
    for number, value in pb.strings(graph):
        if number == pb.GRAPH_INITIALIZER:
            yield number, _tensor(value, weights)
        elif number != pb.GRAPH_NODE or not _widens(value):
            yield number, value


def _widens(node: memoryview) -> bool:
    number, first = next(pb.strings(node), (0, b""))
    return number == pb.NODE_INPUT and bytes(first).endswith(WIDENED)


def _tensor(tensor: memoryview, weights: bytes) -> bytes | memoryview:
    place = dict(pb.entry(value) for number, value in pb.strings(tensor) if number == pb.TENSOR_EXTERNAL)
    if not place:
        return tensor
    start, length = (int(place.get(key, b"-1")) for key in (b"offset", b"length"))
    if min(start, length) < 0 or start + length > len(weights) or length % 2:
        raise ValueError("a tensor lies outside the weights")
    name, data = bytes(dict(pb.strings(tensor)).get(pb.TENSOR_NAME, b"")), weights[start : start + length]
    outline = [field for field in pb.fields(tensor) if field[0] in (pb.TENSOR_DIMS, pb.TENSOR_TYPE)]
    if name.endswith(WIDENED):
        outline = [(number, _FLOAT if number == pb.TENSOR_TYPE else value) for number, value in outline]
        name, data = name.removesuffix(WIDENED), np.frombuffer(data, "<f2").astype("<f4").tobytes()
    return pb.encode([*outline, (pb.TENSOR_NAME, name), (pb.TENSOR_DATA, data)])
