"""As much of protobuf's wire format as an ONNX file's outline needs, since `--from` does without `onnx`."""

from collections.abc import Iterable, Iterator
from typing import Any

Field = tuple[int, Any]
"""A field's number, and its integer or its bytes."""

# Field numbers of onnx.proto.
MODEL_GRAPH, MODEL_METADATA = 7, 14
GRAPH_NODE, GRAPH_INITIALIZER = 1, 5
NODE_INPUT = 1
TENSOR_DIMS, TENSOR_TYPE, TENSOR_NAME, TENSOR_DATA, TENSOR_EXTERNAL = 1, 2, 8, 9, 13
ENTRY_KEY, ENTRY_VALUE = 1, 2

_NUMBER, _BYTES = 0, 2  # wire types


def fields(content: bytes | memoryview) -> Iterator[Field]:
    """Raises ValueError if the message is cut short or has another wire type."""
    message, at = memoryview(content), 0

    def varint() -> int:
        nonlocal at
        value = 0
        for index, byte in enumerate(message[at : at + 10]):
            value |= (byte & 0x7F) << 7 * index
            if byte < 0x80:
                at += index + 1
                return value
        raise ValueError("endless number")

    while at < len(message):
        (number, wire_type), value = divmod(varint(), 8), varint()
        if wire_type == _NUMBER:
            yield number, value
        elif wire_type == _BYTES and at + value <= len(message):
            yield number, message[at : at + value]
            at += value
        else:
            raise ValueError("not a message")


def strings(content: bytes | memoryview) -> Iterator[tuple[int, memoryview]]:
    """The fields that hold bytes."""
    return ((number, value) for number, value in fields(content) if not isinstance(value, int))


def entry(content: bytes | memoryview) -> tuple[bytes, bytes]:
    """The key and the value of a StringStringEntryProto."""
    parts = dict(strings(content))
    return bytes(parts.get(ENTRY_KEY, b"")), bytes(parts.get(ENTRY_VALUE, b""))


def encode(message: Iterable[Field]) -> bytes:
    parts = []
    for number, value in message:
        if isinstance(value, int):
            parts += [_varint(number << 3 | _NUMBER), _varint(value)]
        else:
            parts += [_varint(number << 3 | _BYTES), _varint(len(value)), value]
    return b"".join(parts)


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value >= 0x80:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*digits, value])
