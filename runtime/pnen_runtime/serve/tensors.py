"""The Open Inference Protocol over HTTP, with Triton's extension for binary tensors."""

import math
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from starlette.exceptions import HTTPException

from ..batch.models import Models
from ..exports.spec import INPUT, OUTPUT
from .bodies import Body
from .lanes import ModelInTurn, Task, padded
from .limits import JSON_BYTES, JSON_NUMBERS, MIB
from .replies import Reply

JSON_LENGTH = "inference-header-content-length"
"""The header that says how much of a body is JSON. The tensor follows that."""
VERSION = "1"
_FLOAT = np.dtype("<f4")


class _Parameters(msgspec.Struct, frozen=True):
    """Of the request and of its tensors."""

    strength: float = 1.0
    binary_data_output: bool = False
    binary_data: bool | None = None
    binary_data_size: int | None = None
    shared_memory_region: str | None = None
    classification: int = 0


class _Output(msgspec.Struct):
    name: str
    parameters: _Parameters | None = None


class _Input(msgspec.Struct):
    name: str
    shape: list[Annotated[int, msgspec.Meta(ge=1, lt=2**31)]]
    datatype: str
    parameters: _Parameters | None = None
    data: msgspec.Raw = msgspec.Raw(b"null")
    """Read only once the shape has been accepted."""


class _Request(msgspec.Struct):
    inputs: list[_Input]
    id: str | None = None
    parameters: _Parameters | None = None
    outputs: list[_Output] | None = None


def metadata(name: str, models: Models) -> dict[str, Any]:
    tensor = {"datatype": "FP32", "shape": [-1, _channels(models), -1, -1]}
    ends = {"inputs": [{"name": INPUT, **tensor}], "outputs": [{"name": OUTPUT, **tensor}]}
    return {"name": name, "versions": [VERSION], "platform": "pnen", **ends}


def config(name: str, models: Models) -> dict[str, Any]:
    """The part of Triton's that its clients read."""
    tensor = {"data_type": "TYPE_FP32", "dims": [-1, _channels(models), -1, -1]}
    ends = {"input": [{"name": INPUT, **tensor}], "output": [{"name": OUTPUT, **tensor}]}
    return {"name": name, "platform": "pnen", "max_batch_size": 0, **ends}


def infer(name: str, models: Models, json_length: str | None, body: Body, task: Task) -> Reply:
    request, binary = _parsed(memoryview(body.data), json_length, task)
    parameters = request.parameters or _Parameters()
    asked = (request.outputs[0].parameters if request.outputs else None) or _Parameters()
    as_binary = parameters.binary_data_output if asked.binary_data is None else asked.binary_data
    models.check(effects := {"strength": parameters.strength})
    _admit(request.inputs[0].shape, models, as_binary, task)
    result = ModelInTurn(models, effects | {"axes": "nchw"}, None, task)(_tensor(request.inputs[0], binary))
    output = {"name": OUTPUT, "datatype": "FP32", "shape": result.shape}
    output |= {"parameters": {"binary_data_size": result.nbytes}} if as_binary else {"data": result.ravel().tolist()}
    named = {"model_name": name, "model_version": VERSION} | ({} if request.id is None else {"id": request.id})
    text = msgspec.json.encode({**named, "outputs": [output]})
    if not as_binary:
        return Reply([text], "application/json")
    return Reply([text, memoryview(result).cast("B")], "application/octet-stream", {JSON_LENGTH: str(len(text))})


def _channels(models: Models) -> int:
    return max(spec.channels for spec in models.specs)


def _parsed(data: memoryview, json_length: str | None, task: Task) -> tuple[_Request, memoryview]:
    """The request, with one input and at most one output, and the bytes that follow it."""
    if json_length is not None and not (json_length.isdecimal() and int(json_length[:20]) <= len(data)):
        raise ValueError(f"Inference-Header-Content-Length must be a number of bytes within the body's {len(data)}")
    if (length := int(json_length or len(data))) > JSON_BYTES:
        raise HTTPException(413, f"the JSON is past the limit of {JSON_BYTES // MIB} MiB; send the tensor as binary")
    task.claim(length // 4)  # parsing costs about what so many pixels do
    try:
        request = msgspec.json.decode(data[:length], type=_Request)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"the body is no request of the Open Inference Protocol: {error}") from error
    outputs = request.outputs or [_Output(OUTPUT)]
    if [each.name for each in request.inputs] != [INPUT] or [each.name for each in outputs] != [OUTPUT]:
        raise ValueError(f"the model has one input, named {INPUT}, and one output, named {OUTPUT}")
    for parameters in (request.inputs[0].parameters, outputs[0].parameters):
        if parameters and (parameters.shared_memory_region or parameters.classification):
            raise ValueError("neither shared memory nor classification is served")
    return request, data[length:]


def _admit(shape: list[int], models: Models, as_binary: bool, task: Task) -> None:
    if len(shape) != 4 or shape[1] != _channels(models):
        raise ValueError(f"the shape must be [batch, {_channels(models)}, height, width], got {shape[:8]}")
    count, channels, height, width = shape
    pixels, growth = count * height * width, models.scale**2
    limit = min(task.limits.pixels, task.limits.result_pixels // growth // _FLOAT.itemsize)
    if pixels > limit:
        raise HTTPException(413, f"{pixels:,} pixels are past this model's limit of {limit:,} (--max-pixels)")
    if not as_binary and pixels * growth * channels > JSON_NUMBERS:
        raise HTTPException(413, f"the result is past the limit of {JSON_NUMBERS:,} numbers in JSON; ask for binary")
    task.claim(count * padded(width, height) * growth * _FLOAT.itemsize)


def _tensor(given: _Input, binary: memoryview) -> NDArray[np.float32]:
    if given.datatype != "FP32":
        raise ValueError(f"the datatype must be FP32, with values in [0, 1], got {given.datatype[:40]!r}")
    count, size = math.prod(given.shape), (given.parameters or _Parameters()).binary_data_size
    if size is not None or binary:
        if not size == len(binary) == count * _FLOAT.itemsize:
            raise ValueError(f"the shape needs {count * 4} bytes; binary_data_size is {size}, and {len(binary)} came")
        return np.frombuffer(binary, _FLOAT).reshape(given.shape)
    try:
        numbers = np.array(msgspec.json.decode(given.data, type=list[float | list[list[list[float]]]]), _FLOAT)
    except (msgspec.DecodeError, ValueError) as error:
        raise ValueError(f"data must be a list of numbers, flat or nested like the shape: {error}") from error
    if numbers.shape not in ((count,), tuple(given.shape)):
        raise ValueError(f"the shape {given.shape} does not fit data of {list(numbers.shape)}")
    return numbers.reshape(given.shape)
