"""A layer graph as an ONNX model with one FP32 N×C×H×W input of any size, and one FP32 output."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import ModelProto, helper

from pnen_calibration.layers import Layer, LayerGraph
from pnen_calibration.layers.operators import CONVOLUTIONS
from pnen_calibration.simulation import FP32, Precisions, int8_steps, quantize_weight
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.spec import INPUT, OUTPUT

from .attention import AttentionWriter
from .builder import Builder
from .ends import cropped, ends, io_shapes, padded_input, signed
from .operators import OperatorWriter

OPSET = 17
HALF_QUANTIZATION_OPSET = 19
"""The first whose QuantizeLinear takes FP16."""


class GraphWriter:
    """`form` is that of the attention; see `attention.py`."""

    def __init__(self, graph: LayerGraph, form: str, precisions: Precisions = FP32) -> None:
        self.graph, self.form, self.precisions = graph, form, precisions
        self.b = b = Builder()
        b.scope = INPUT
        self.size = b.size(INPUT, 2), b.size(INPUT, 3)
        units = [length.ceil_div(graph.multiple) for length in self.size]
        least = graph.units(1)
        self.operators = OperatorWriter(b, graph, [n.at_least(least) if least > 1 else n for n in units])
        padded = self.operators.size(graph.layers[INPUT])
        self.tensors = {INPUT: padded_input(b, self.size, padded, graph.sizes.mirrors and graph.sizes.side(1) > 1)}
        """The ONNX tensor that holds each layer's result."""
        self.cropped = False
        """The last layer has taken the padding off by itself."""

    def model(self, header: GraphHeader) -> ModelProto:
        b, graph = self.b, self.graph
        result = self.write_layers()
        b.scope = OUTPUT
        if self.cropped:
            self.tensors[graph.output] = OUTPUT
        else:
            result = cropped(b, result, self.size, graph.scale)
        next(node for node in b.nodes if node.output[-1] == result).output[-1] = OUTPUT
        inputs, outputs = ends(
            io_shapes(graph.layers[graph.output].channels, graph.scale, planes=graph.layers[INPUT].channels)
        )
        nodes, read = [], {OUTPUT}
        for node in reversed(b.nodes):  # drop the sizes that nothing came to need
            if node.output[-1] in read:
                nodes.append(node)
                read.update(node.input)
        domains = sorted({node.domain for node in nodes} - {""})
        opset = HALF_QUANTIZATION_OPSET if self.precisions.half.intersection(self.precisions.int8) else OPSET
        standard = helper.make_opsetid("", opset)
        model = helper.make_model(
            helper.make_graph(nodes[::-1], "pnen", inputs, outputs, [x for x in b.initializers if x.name in read]),
            opset_imports=[
                standard,
                *(helper.make_opsetid(domain, 1) for domain in domains),
            ],
            ir_version=helper.find_min_ir_version_for([standard]),
        )
        return signed(model, header)

    def write_layers(self) -> str:
        """Write every layer, and return the FP32 N×C×H×W result before it is cropped."""
        for name, layer in self.graph.layers.items():
            if name != INPUT:
                self.b.scope, dtype = name, self._dtype(name)
                inputs = [
                    self.tensors[x] if self._dtype(x) == dtype else self.b.cast(self.tensors[x], dtype)
                    for x in layer.inputs
                ]
                self.tensors[name] = self.write_layer(layer, inputs, dtype)
        result = self.tensors[self.graph.output]
        return result if self._dtype(self.graph.output) == np.float32 else self.b.cast(result, np.float32)

    def as_planes(self, name: str, result: NDArray[np.float32]) -> NDArray[np.float32]:
        """The value of `tensors[name]` as N×C×H×W."""
        return result

    def _dtype(self, name: str) -> type[np.floating]:
        return np.float16 if name in self.precisions.half else np.float32

    def write_layer(self, layer: Layer, inputs: list[str], dtype: type[np.floating], channel_axis: int = 1) -> str:
        if layer.op in CONVOLUTIONS:
            return self._conv(layer, inputs[0], dtype)
        if layer.op == "attention":  # its map may have been padded, so it is told its own size
            attention = AttentionWriter(self.b, self.graph, self.form, self.operators.size(layer))
            return attention.write(replace(layer, zoom=Fraction(1)), inputs, dtype)
        return self.operators.write(layer, inputs, dtype, channel_axis)

    def _conv(self, layer: Layer, x: str, dtype: type[np.floating]) -> str:
        b, options = self.b, layer.options
        if (limit := self.precisions.int8.get(layer.name)) is None:
            weight = self.weight(options["weight"].numpy(), dtype)
        else:
            # Explicit quantisation as TensorRT documents it: a Q/DQ pair with zero point 0 on the input and the weight.
            kind = torch.float16 if dtype == np.float16 else torch.float32
            rounded, scales = (t.numpy() for t in quantize_weight(options["weight"], kind))
            x = self._fake_quantize(x, int8_steps(torch.tensor(limit), kind).numpy(), dtype)
            weight = self._fake_quantize(b.constant(rounded, dtype), scales, dtype, axis=0)
        return b.op(
            "Conv",
            x,
            weight,
            b.constant(options["bias"].numpy(), dtype),
            kernel_shape=list(options["weight"].shape[2:]),
            strides=[options["stride"]] * 2,
            dilations=np.broadcast_to(options["dilation"], 2).tolist(),
            pads=list(options["pads"]),
            **({"group": options["groups"]} if "groups" in options else {}),
        )

    def weight(self, values: NDArray[np.float32], dtype: type[np.floating]) -> str:
        """In the graphs that only onnxruntime opens, FP32 weights that lose nothing as FP16 are stored that way."""
        with np.errstate(over="ignore"):
            compact = self.form == "mha" and dtype == np.float32 and np.array_equal(values.astype(np.float16), values)
        return self.b.cast(self.b.constant(values, np.float16), dtype) if compact else self.b.constant(values, dtype)

    def _fake_quantize(self, x: str, scales: Any, dtype: type[np.floating], **axis: Any) -> str:
        b = self.b
        parameters = b.constant(scales, dtype), b.constant(np.zeros_like(scales), np.int8)
        return b.op("DequantizeLinear", b.op("QuantizeLinear", x, *parameters, **axis), *parameters, **axis)
