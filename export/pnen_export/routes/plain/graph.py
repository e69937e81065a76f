"""Someone else's graph between our ends, which pad any image to a size that it takes."""

from dataclasses import dataclass

from onnx import GraphProto, ModelProto, compose, helper

from pnen_runtime.exports.spec import INPUT, OUTPUT, SETTING
from pnen_training.models.sizes import SizeRule

from ...graphs.builder import Builder
from ...graphs.ends import cropped, ends, io_shapes, padded_input
from ...sources.theirs.onnx_file import graphs_in

INNER = "network/"
"""Before every name of theirs, so that none meets one of ours."""


@dataclass(frozen=True)
class PlainGraph:
    inner: ModelProto
    channels: int
    scale: int
    sizes: SizeRule

    def whole(self, batch: int | str = 1) -> ModelProto:
        """With our input and output, which declare `batch`."""
        inner, rule, b = compose.add_prefix(self.inner, INNER), self.sizes, Builder()
        for tensor in inner.graph.initializer:
            if tensor.name.startswith(INNER + SETTING):  # a setting keeps its own name
                b.nodes.append(helper.make_node("Identity", [tensor.name.removeprefix(INNER)], [tensor.name]))
                tensor.name = tensor.name.removeprefix(INNER)
        b.scope = INPUT
        size = b.size(INPUT, 2), b.size(INPUT, 3)
        lengths = (size[0].at_least(size[1]),) * 2 if rule.square else size
        rows, cols = (n.at_least(rule.minimum).ceil_div(rule.multiple) * rule.multiple for n in lengths)
        padded = (b.ints(rule.fixed[0]), b.ints(rule.fixed[1])) if rule.fixed else (rows, cols)
        image = padded_input(b, size, padded, rule.mirrors)
        b.nodes += [helper.make_node("Identity", [image], [inner.graph.input[0].name]), *inner.graph.node]
        b.scope = OUTPUT
        cropped(b, inner.graph.output[0].name, size, self.scale)
        b.nodes[-1].output[0] = OUTPUT
        inputs, outputs = ends(io_shapes(self.channels, self.scale, batch))
        graph = helper.make_graph(b.nodes, "pnen", inputs, outputs, [*b.initializers, *inner.graph.initializer])
        return like(inner, graph)


def like(model: ModelProto, graph: GraphProto) -> ModelProto:
    """`graph`, without what its outputs do not need, under the versions of `model`."""
    needed, nodes = {value.name for value in graph.output}, []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            bodies = (body for x in node.attribute if x.HasField("g") for body in graphs_in(x.g))
            needed.update(node.input, *(inner.input for body in bodies for inner in body.node))
    constants = [tensor for tensor in graph.initializer if tensor.name in needed]
    graph = helper.make_graph(nodes[::-1], graph.name, graph.input, graph.output, constants)
    return helper.make_model(
        graph, opset_imports=model.opset_import, ir_version=model.ir_version, functions=model.functions
    )
