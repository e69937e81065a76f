"""A plain graph with some of its nodes in 16 bits: for real, or with the same roundings around FP32 arithmetic."""

from collections.abc import Iterator, Mapping, Set

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from pnen_calibration.fp16 import HALF, HEADROOM

from .graph import like
from .tensors import ImageTensors

PRODUCTS = {"Conv", "ConvTranspose", "Gemm", "MatMul"}
DELICATE = {"Softmax", "LayerNormalization", "InstanceNormalization", "Div"}
_ARITHMETIC = "Add Sub Mul Relu LeakyRelu PRelu Sigmoid Tanh Erf Gelu Mish Softplus MaxPool Einsum"
_MOVES = "Concat DepthToSpace Expand Flatten Gather Identity Pad Slice SpaceToDepth Split Transpose"
_VIEWS = "Reshape Squeeze Unsqueeze"
SUITED = PRODUCTS | DELICATE | {*_ARITHMETIC.split(), *_MOVES.split(), *_VIEWS.split()}
"""All the floats that these read and give are of one type. Sums over many values, and powers, are not among them."""


def body(tensors: ImageTensors) -> list[int]:
    """The nodes from the first product to the last that could take 16 bits. The rest carry the image around them."""
    nodes = tensors.model.graph.node
    after: set[str] = set()
    before: set[str] = set()
    for node in nodes:
        if node.op_type in PRODUCTS or after.intersection(node.input):
            after.update(tensors.images.intersection(node.output))
    for node in reversed(nodes):
        if node.op_type in PRODUCTS or before.intersection(node.output):
            before.update(tensors.images.intersection((*node.input, *node.output)))
    inside = after & before
    return [index for index, node in enumerate(nodes) if node.op_type in SUITED and inside.issuperset(node.output)]


def choices(tensors: ImageTensors, peaks: Mapping[str, float]) -> Iterator[set[int]]:
    """Sets of nodes for FP16, each more careful than the one before. None holds a value near FP16's limit."""
    nodes, largest = tensors.model.graph.node, dict(peaks)
    for tensor in tensors.model.graph.initializer:
        if tensor.data_type == TensorProto.FLOAT:
            largest[tensor.name] = float(np.abs(numpy_helper.to_array(tensor)).max(initial=0))
    safe = [
        index
        for index in body(tensors)
        if all(largest.get(name, 0) * HEADROOM <= HALF.max for name in (*nodes[index].input, *nodes[index].output))
    ]
    products = [index for index in safe if nodes[index].op_type in PRODUCTS]
    yield set(safe)
    yield {index for index in safe if nodes[index].op_type not in DELICATE} - {*products[:1], *products[-1:]}
    yield set(products[1:-1])


def narrowed(
    tensors: ImageTensors, chosen: Set[int], kind: int = TensorProto.FLOAT16, simulated: bool = False
) -> ModelProto:
    """The graph with the `chosen` nodes in the type `kind`.

    A CPU provider would run them in FP32 and hide what they lose. A `simulated` node reads and writes that type, but
    computes in FP32, as tensor cores do.
    """
    graph, nodes = tensors.model.graph, list[NodeProto]()
    constants = {tensor.name: tensor for tensor in graph.initializer}
    made: set[str] = set()

    def cast(source: str, target: str, to: int) -> str:
        if target not in made:
            made.add(target)
            nodes.append(helper.make_node("Cast", [source], [target], to=to))
        return target

    def operand(name: str) -> str:
        narrow = f"{name}/narrow"
        if name in constants and not simulated:
            constants[narrow] = numpy_helper.from_array(
                numpy_helper.to_array(constants[name]).astype(np.float16), narrow
            )
            return narrow
        cast(name, narrow, kind)
        return cast(narrow, f"{name}/rounded", TensorProto.FLOAT) if simulated else narrow

    for index, original in enumerate(graph.node):
        (node := NodeProto()).CopyFrom(original)
        if index not in chosen:
            if node.op_type == "Shape" and f"{node.input[0]}/narrow" in made:  # it needs no cast of its own
                node.input[0] += "/narrow"
            nodes.append(node)
            continue
        node.input[:] = [operand(name) if name in tensors.floats else name for name in original.input]
        node.output[:] = [f"{name}/{'exact' if simulated else 'narrow'}" for name in original.output]
        nodes.append(node)
        for name, result in zip(original.output, node.output, strict=True):
            made.add(result)
            cast(cast(result, f"{name}/narrow", kind), name, TensorProto.FLOAT)
    return like(
        tensors.model, helper.make_graph(nodes, graph.name, graph.input, graph.output, list(constants.values()))
    )
