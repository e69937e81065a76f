"""The ends that all our graphs share: any size goes in, is padded, and comes out cropped to match."""

import copy

import onnx
from onnx import ModelProto, TensorProto, helper

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.graph_header import METADATA_KEY, GraphHeader
from pnen_runtime.exports.spec import INPUT, OUTPUT, SETTING
from pnen_runtime.version import __version__

from .builder import Builder, Ints

Size = tuple[Ints, Ints]


def padded_input(b: Builder, size: Size, padded: Size, mirrors: bool) -> str:
    """The input with its last pixels repeated; with `mirrors`, only beyond its reflection."""
    x, (rows, cols) = INPUT, (new - old for new, old in zip(padded, size, strict=True))
    if mirrors:
        reflected = rows.at_most(size[0] - 1), cols.at_most(size[1] - 1)
        x = b.op("Pad", x, b.ints(0, 0, 0, 0, 0, 0, *reflected), mode="reflect")
        rows, cols = rows - reflected[0], cols - reflected[1]
    return b.op("Pad", x, b.ints(0, 0, 0, 0, 0, 0, rows, cols), mode="edge")


def cropped(b: Builder, result: str, size: Size, scale: int) -> str:
    return b.op("Slice", result, b.ints(0, 0), b.ints(*(length * scale for length in size)), b.ints(2, 3))


def io_shapes(channels: int, scale: int, batch: int | str = "batch", planes: int = 0) -> dict[str, list[int | str]]:
    """`planes` are those of the input, if they are more than the `channels` of the output."""
    factor = f"{scale}*" if scale > 1 else ""
    return {
        INPUT: [batch, planes or channels, "height", "width"],
        OUTPUT: [batch, channels, f"{factor}height", f"{factor}width"],
    }


def ends(shapes: dict[str, list[int | str]]) -> list[list[onnx.ValueInfoProto]]:
    """A graph's inputs, and its outputs."""
    return [[helper.make_tensor_value_info(name, TensorProto.FLOAT, shapes[name])] for name in (INPUT, OUTPUT)]


def signed(model: ModelProto, header: GraphHeader) -> ModelProto:
    """`model`, marked as ours, so that it runs even if it is copied alone. Its settings become inputs."""
    model = copy.deepcopy(model) if header.model.settings else model
    held = {tensor.name for tensor in model.graph.initializer}
    for setting in header.model.settings:
        if SETTING + setting.name not in held:
            raise PnenError(f"the setting {setting.name} has no part in the network's result")
        model.graph.input.append(helper.make_tensor_value_info(SETTING + setting.name, TensorProto.FLOAT, [1]))
    model.producer_name, model.producer_version = "pnen", __version__
    helper.set_model_props(model, {METADATA_KEY: header.to_json()})
    onnx.checker.check_model(model)
    return model
