"""The layers that are neither convolutions nor attention, as standard ONNX nodes."""

import math
from collections.abc import Sequence

import numpy as np

from pnen_calibration.layers import Layer, LayerGraph
from pnen_calibration.layers.geometry import fixed_change
from pnen_calibration.layers.operators import OPERATORS
from pnen_runtime.exports.spec import INPUT

from . import motion
from .builder import Builder, Ints

_PAD_MODES = {"constant": "constant", "reflect": "reflect", "replicate": "edge"}
_RESIZE_MODES: dict[str, dict[str, str | float]] = {
    "nearest": {"mode": "nearest", "coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"},
    "nearest-exact": {"mode": "nearest", "nearest_mode": "round_prefer_ceil"},
    "bilinear": {"mode": "linear"},
    "bicubic": {"mode": "cubic", "cubic_coeff_a": -0.75},
}


class OperatorWriter:
    def __init__(self, b: Builder, graph: LayerGraph, units: Sequence[Ints]) -> None:
        """`units` are the height and width of the padded input, over the graph's multiple."""
        self.b, self.graph, self.units = b, graph, units

    def size(self, layer: Layer) -> tuple[Ints, Ints]:
        return layer.size[0](self.units[0]), layer.size[1](self.units[1])

    def write(self, layer: Layer, inputs: list[str], dtype: type[np.floating], channel_axis: int) -> str:
        """Only what works pixel by pixel, or pools them all, can have a `channel_axis` other than 1."""
        b, x, options = self.b, inputs[0], layer.options

        def number(value: float) -> str:
            return b.constant(np.clip(value, np.finfo(dtype).min, np.finfo(dtype).max), dtype)

        def per_channel(name: str) -> str:
            return b.constant(options[name].view(1, 1, 1, -1).movedim(3, channel_axis).numpy(), dtype)

        def gated(curve: str) -> str:
            """x·(1 + curve)/2, in the order that onnxruntime and TensorRT recognise as GELU."""
            return b.op("Mul", b.op("Mul", x, b.op("Add", curve, number(1))), number(0.5))

        match layer.op:
            case "affine":
                for kind, name, neutral in (("Mul", "scale", 1), ("Add", "shift", 0)):
                    if (options[name] != neutral).any():
                        x = b.op(kind, x, per_channel(name))
                return x
            case "power":
                return b.op("Pow", x, number(options["exponent"]))
            case "clamp":
                return b.op("Clip", x, number(options["low"]), number(options["high"]))
            case "prelu" if len(options["slope"]) == 1:
                return b.op("LeakyRelu", x, alpha=float(options["slope"]))
            case "prelu":
                return b.op("PRelu", x, per_channel("slope"))
            case "gelu":
                return gated(b.op("Erf", b.op("Div", x, number(math.sqrt(2)))))
            case "tanh_gelu":
                cubic = b.op("Add", x, b.op("Mul", b.op("Pow", x, number(3)), number(0.044715)))
                return gated(b.op("Tanh", b.op("Mul", cubic, number(math.sqrt(2 / math.pi)))))
            case "silu":
                return b.op("Mul", x, b.op("Sigmoid", x))
            case "concat":
                return b.op("Concat", *inputs, axis=channel_axis)
            case "channels":
                return b.slice(x, channel_axis, options["start"], options["stop"])
            case "gather":
                indices = b.constant(options["indices"])
                return self._planes(x, indices) if channel_axis == 1 else b.op("Gather", x, indices, axis=channel_axis)
            case "layer_norm":  # as one node, back ends square and sum in FP32
                last = x if channel_axis == 3 else b.transpose(x, (0, 2, 3, 1))
                y = b.op("LayerNormalization", last, b.constant(np.ones(layer.channels), dtype), epsilon=options["eps"])
                return y if channel_axis == 3 else b.transpose(y, (0, 3, 1, 2))
            case "group_norm":
                unscaled = (b.constant(np.full(options["groups"], value), dtype) for value in (1, 0))
                y = b.op(
                    "InstanceNormalization", b.reshape(x, 0, options["groups"], -1), *unscaled, epsilon=options["eps"]
                )
                return b.reshape(y, 0, layer.channels, *self.size(layer))
            case "global_pool":
                axes = [1, 2] if channel_axis == 3 else [2, 3]
                if options["kind"] == "sum":
                    return b.op("ReduceSum", x, b.ints(*axes))
                return b.op("ReduceMean" if options["kind"] == "mean" else "ReduceMax", x, axes=axes)
            case "setting":
                return b.op("Expand", b.setting(options["key"], options["value"]), b.ints(b.size(INPUT, 0), 1, 1, 1))
            case "flow":
                return motion.flow(b, x, inputs[1], self.size(layer))
            case "warp":
                return motion.warp(b, x, inputs[1], self.size(layer))
            case "shuffle":
                return b.op("DepthToSpace", x, blocksize=options["factor"], mode="CRD")
            case "unshuffle":  # ONNX puts a pixel's place in its square before its channel, and PyTorch after
                order = np.arange(layer.channels).reshape(options["factor"] ** 2, -1).T.ravel()
                return self._planes(b.op("SpaceToDepth", x, blocksize=options["factor"]), b.constant(order))
            case "edge_pad":
                return b.op("Pad", x, b.ints(*[0, 0, options["size"], options["size"]] * 2), mode="edge")
            case "mean":
                return b.op("AveragePool", x, kernel_shape=[options["size"]] * 2)
            case "max_pool" | "average_pool":
                kind, strides = "MaxPool" if layer.op == "max_pool" else "AveragePool", [options["stride"]] * 2
                return b.op(kind, x, kernel_shape=list(options["kernel"]), strides=strides, pads=list(options["pads"]))
            case "pad":
                (top, bottom), (left, right) = self._margins(layer, 0), self._margins(layer, 1)
                value = [number(options["value"])] if options["value"] else []
                pads = b.ints(0, 0, top, left, 0, 0, bottom, right)
                return b.op("Pad", x, pads, *value, mode=_PAD_MODES[options["mode"]])
            case "crop":
                (top, _), (left, _), (height, width) = (
                    self._margins(layer, 0),
                    self._margins(layer, 1),
                    self.size(layer),
                )
                return b.op("Slice", x, b.ints(top, left), b.ints(height + top, width + left), b.ints(2, 3))
            case "resize":
                return self._resize(layer, x)
        return b.op(OPERATORS[layer.op].onnx, *inputs)

    def _planes(self, x: str, indices: str) -> str:
        """Those channels of N×C×H×W. Unless they are flattened, OpenVINO gets a convolution behind them wrong."""
        b = self.b
        return b.reshape(b.op("Gather", b.reshape(x, 0, 0, -1), indices, axis=1), 0, 0, b.size(x, 2), b.size(x, 3))

    def _margins(self, layer: Layer, axis: int) -> tuple[int | Ints, int | Ints]:
        """What a pad adds or a crop removes, before and after. They are constants wherever they can be."""
        source, before = self.graph.layers[layer.inputs[0]], layer.options["before"][axis]
        larger, smaller = (layer, source) if layer.op == "pad" else (source, layer)
        if (fixed := fixed_change(smaller.size[axis], larger.size[axis])) is not None:
            return before(fixed), fixed - before(fixed)
        change = self.size(larger)[axis] - self.size(smaller)[axis]
        first = before(change) if before.slope else before(0)
        return first, change - first

    def _resize(self, layer: Layer, x: str) -> str:
        b, source = self.b, self.graph.layers[layer.inputs[0]]
        corners = {"coordinate_transformation_mode": "align_corners"} if layer.options["align_corners"] else {}
        factor = max(1, int(layer.zoom / source.zoom))
        target: list[str | Ints] = [b.constant([1, 1, factor, factor], np.float32)]
        if any(fixed_change(old * factor, new) != 0 for old, new in zip(source.size, layer.size, strict=True)):
            if layer.options["mode"].startswith("nearest"):  # Resize rounds its scale otherwise than PyTorch
                half = b.constant(0.5 * (layer.options["mode"] == "nearest-exact"), np.float32)
                for axis, old, new in zip((2, 3), self.size(source), self.size(layer), strict=True):
                    step = b.op("Div", b.cast(old, np.float32), b.cast(new, np.float32))
                    places = b.op("Mul", b.op("Add", b.cast(b.range(new), np.float32), half), step)
                    x = b.op("Gather", x, Ints(b, b.cast(places, np.int64)).at_most(old - 1), axis=axis)
                return x
            target = ["", b.ints(b.size(INPUT, 0), layer.channels, *self.size(layer))]
        return b.op("Resize", x, "", *target, **_RESIZE_MODES[layer.options["mode"]] | corners)  # type: ignore[arg-type]
