"""Measuring the tensors of a plain graph as it runs: how large their values get, and how much memory they take."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto, ValueInfoProto, helper, shape_inference

from pnen_runtime.exports.spec import INPUT

from ...sources.onnx_session import open_session
from .graph import like


class ImageTensors:
    """Of the FP32 tensors that hold something of the image, as opposed to weights and sizes."""

    def __init__(self, model: ModelProto) -> None:
        self.model, typed = model, shape_inference.infer_shapes(model).graph
        values = (*typed.input, *typed.value_info, *typed.output)
        self.floats = {value.name for value in values if value.type.tensor_type.elem_type == TensorProto.FLOAT}
        self.floats |= {tensor.name for tensor in typed.initializer if tensor.data_type == TensorProto.FLOAT}
        followed = {INPUT}
        for node in model.graph.node:
            if node.op_type not in ("Shape", "Size") and followed.intersection(node.input):
                followed.update(node.output)
        self.images = followed & self.floats

    def peaks(self, batches: Iterable[NDArray[np.float32]]) -> dict[str, float]:
        """The largest magnitude in each computed FP32 tensor."""
        names = self.floats.intersection(name for node in self.model.graph.node for name in node.output)
        return self._largest(names, ("Abs", "ReduceMax"), batches)

    def live_bytes(self, batch: NDArray[np.float32]) -> int:
        """The most that the image's tensors take at once."""
        counts = self._largest(self.images - {INPUT}, ("Size",), [batch])
        last_readers = {name: index for index, node in enumerate(self.model.graph.node) for name in node.input}
        live: dict[str, float] = {}
        most = 0.0
        for index, node in enumerate(self.model.graph.node):
            live |= {name: counts[name] for name in node.output if name in counts}
            most = max(most, sum(live.values()))
            live = {name: count for name, count in live.items() if last_readers.get(name, index) > index}
        return int(4 * most)

    def _largest(
        self, names: set[str], steps: tuple[str, ...], batches: Iterable[NDArray[np.float32]]
    ) -> dict[str, float]:
        """Each tensor is reduced to a number as soon as it exists, since all of them together may not fit."""
        graph, nodes, measured = self.model.graph, [], {}
        for node in graph.node:
            nodes.append(node)
            for name in names.intersection(node.output):
                measured[name] = name
                for kind in steps:
                    nodes.append(helper.make_node(kind, [measured[name]], [f"{measured[name]}/{kind}"]))
                    measured[name] = nodes[-1].output[0]
        outputs = [ValueInfoProto(name=name) for name in measured.values()]
        model = like(self.model, helper.make_graph(nodes, "tensors", graph.input, outputs, graph.initializer))
        run = open_session(model, "the plain graph", literally=True)
        found = np.max([[float(np.max(value)) for value in run(batch)] for batch in batches], axis=0)
        return dict(zip(measured, found.tolist(), strict=True))
