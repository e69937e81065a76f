"""An ONNX graph as a PyTorch module, so that the tracer can make our layers of it.

It knows the operators of convolutional networks. Sizes are integer tensors here, which the tracer takes as constants.
"""

from typing import Any

import torch
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor, nn

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.spec import SETTING

from ..tracing.settings import setting
from .onnx_operators import OPERATORS


class OnnxNode(nn.Module):
    def __init__(self, node: NodeProto) -> None:
        super().__init__()
        self.kind, self.sources, self.results = node.op_type, list(node.input), list(node.output)
        self.attributes = {x.name: _plain(helper.get_attribute_value(x)) for x in node.attribute}
        if node.op_type == "Split":
            self.attributes["num_outputs"] = len(node.output)

    def forward(self, *inputs: Tensor | None) -> Any:
        return OPERATORS[self.kind](*inputs, **self.attributes)


class OnnxModule(nn.Module):
    """Raises PnenError if the graph has an operator that it does not know."""

    def __init__(self, model: ModelProto) -> None:
        super().__init__()
        graph = model.graph
        kinds = {
            node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}" for node in graph.node
        }
        if unknown := sorted(kinds - OPERATORS.keys()):
            raise PnenError(f"it has {', '.join(unknown)}, which no layer of ours does")
        self.image, self.result = graph.input[0].name, graph.output[0].name
        self.constants = {tensor.name: _plain(tensor) for tensor in graph.initializer}
        named = [name for name in self.constants if name.startswith(SETTING)]
        self.settings = {name.removeprefix(SETTING): float(self.constants[name]) for name in named}
        self.last_readers = {name: index for index, node in enumerate(graph.node) for name in node.input}
        for index, node in enumerate(graph.node):  # layers, and so messages, go by these names
            name = node.name.strip("/").replace(".", "/") or f"{node.op_type}_{index}"
            self.add_module(f"{name}_{index}" if hasattr(self, name) else name, OnnxNode(node))

    def forward(self, image: Tensor) -> Tensor:
        values: dict[str, Any] = {"": None, **self.constants, self.image: image}
        values |= {SETTING + key: setting(image, key, value).view(1) for key, value in self.settings.items()}
        for index, node in enumerate(self.children()):
            assert isinstance(node, OnnxNode)
            found = node(*(values[name] for name in node.sources))
            values.update(zip(node.results, found if isinstance(found, tuple) else (found,), strict=False))
            for name in set(node.sources) - {"", self.result}:
                if self.last_readers[name] == index:
                    del values[name]
        return values[self.result]


def _plain(value: Any) -> Any:
    if isinstance(value, TensorProto):
        return torch.from_numpy(numpy_helper.to_array(value).copy())
    return value.decode() if isinstance(value, bytes) else value
