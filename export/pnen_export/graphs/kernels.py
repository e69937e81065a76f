"""A layer graph on libpnen's operators, which keep features as N×H×W×C and fuse what follows a convolution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch.nn.functional as F
from numpy.typing import NDArray

from pnen_calibration.layers import Layer, LayerGraph
from pnen_calibration.layers.operators import OPERATORS
from pnen_runtime.exports.spec import INPUT

from .chains import UNSHUFFLED, Chain, chained
from .fusion import ACTIVATIONS, WHOLE_VECTORS, FusedConv, Restore
from .pipelines import Pipeline, pipelined
from .pixelwise import Program
from .recall import PASSES, with_recall
from .writer import GraphWriter

DOMAIN = "pnen"
FEW_CHANNELS = 3
"""A convolution reads an image of up to this many planes as it is."""


class KernelWriter(GraphWriter):
    def __init__(self, graph: LayerGraph, exact: frozenset[str] = frozenset(), contrast: float = 1.0) -> None:
        """On a BF16 path the layers in `exact` stay in FP32, and so does a picture of more than `contrast`."""
        super().__init__(with_recall(graph), "mha")
        self._exact, self._contrast = exact, round(1000 * contrast)
        self._channels_last: set[str] = set()

    def as_planes(self, name: str, result: NDArray[np.float32]) -> NDArray[np.float32]:
        return result.transpose(0, 3, 1, 2) if name in self._channels_last else result

    def write_layers(self) -> str:
        for name, step in pipelined(self.graph, chained(self.graph)).items():
            self.b.scope = name
            if isinstance(step, FusedConv):
                self._keep(name, self._fused_conv(step), channels_last=not step.writes_planes)
            elif isinstance(step, Chain):
                self._keep(name, self._chain(name, step), channels_last=not step.links[-1].writes_planes)
            elif isinstance(step, Restore):
                inputs = (self._tensor(x, channels_last=False) for x in step.inputs)
                scale = self.b.constant([step.scale], np.float32)
                self._keep(name, self.b.op("Restore", *inputs, scale, domain=DOMAIN), channels_last=False)
            elif isinstance(step, Program):
                inputs = (self._tensor(x, channels_last=True) for x in step.inputs)
                self._keep(name, self._ours("Pixelwise", [*self._program(step), *inputs], {}), channels_last=True)
            elif isinstance(step, Pipeline):
                self._keep(name, self._pipeline(step), channels_last=True)
            elif step.op == "recall":
                kind, inputs = (
                    PASSES[step.options["pass"]],
                    (x if x == INPUT else self._tensor(x, False) for x in step.inputs),
                )
                self._keep(name, self._ours("Recall", list(inputs), step.options), channels_last=kind == "entries")
                self.cropped = kind == "blend"
            elif name != INPUT:
                self._write_other(step)
        return self._tensor(self.graph.output, channels_last=False)

    def _tensor(self, name: str, channels_last: bool) -> str:
        if (name in self._channels_last) == channels_last:
            return self.tensors[name]
        return self.b.transpose(self.tensors[name], (0, 2, 3, 1) if channels_last else (0, 3, 1, 2))

    def _keep(self, name: str, tensor: str, channels_last: bool) -> None:
        self.tensors[name] = tensor
        if channels_last:
            self._channels_last.add(name)

    def _reads_planes(self, step: FusedConv) -> bool:
        source = step.parts[0]
        return source not in self._channels_last and self.graph.layers[source].channels <= FEW_CHANNELS

    def _layer(self, step: FusedConv, planes: bool, unshuffled: bool = False) -> tuple[list[str], dict[str, int]]:
        """The constants and the attributes of a convolution."""
        options = step.conv.options
        if unshuffled:
            weight = F.pixel_unshuffle(options["weight"], 2)
            weight = F.pad(weight, (0, 0, 0, 0, 0, UNSHUFFLED - weight.shape[1]))
            options = options | {"weight": weight, "stride": 1, "pads": (1, 1, 1, 1)}
        slopes = np.zeros((step.conv.channels // step.factor**2, step.factor**2), np.float32)
        if step.slope is not None:
            slopes[:] = step.slope.numpy()[:, None]
        constants = [
            self.weight(options["weight"].numpy(), np.float32),
            self.b.constant(options["bias"].numpy(), np.float32),
            self.b.constant(slopes.ravel(), np.float32),
        ]
        return constants, {
            "stride": options["stride"],
            "dilation": options["dilation"][0] if step.depthwise else options["dilation"],
            **dict(zip(("top", "left", "bottom", "right"), options["pads"], strict=True)),
            "activation": ACTIVATIONS.index(step.activation),
            "planes": int(planes),
            "shuffle": step.factor if step.writes_planes else 0,
            "spread": step.spread,
            "exact": int(unshuffled or step.conv.name in self._exact or "exact" in options),
        }

    def _fused_conv(self, step: FusedConv) -> str:
        planes = self._reads_planes(step)
        first, *others = (self._tensor(x, channels_last=not planes) for x in step.parts)
        constants, attributes = self._layer(step, planes)
        inputs = [first, *constants, *others, *([self._tensor(step.residual, True)] if step.residual else [])]
        if others:
            return self._ours("JoinedConv", inputs, attributes | {"parts": len(step.parts)})
        return self._ours("DepthwiseConv" if step.depthwise else "FusedConv", inputs, attributes)

    def _chain(self, name: str, chain: Chain) -> str:
        """An unshuffle pads the input by itself, and the network's last exit crops by itself."""
        unshuffle, restore = chain.unshuffle, chain.restore
        planes = not unshuffle and self._reads_planes(chain.links[0])
        scalars = [*((unshuffle.stretch, unshuffle.shift) if unshuffle else (1, 0)), restore.scale if restore else 1]
        inputs = [INPUT if unshuffle else self._tensor(chain.source, not planes), self.b.constant(scalars, np.float32)]
        attributes = {
            "layers": len(chain.links),
            "fold": self.graph.multiple if unshuffle else 0,
            "restore": int(bool(restore)),
        }
        for index, link in enumerate(chain.links):
            constants, own = self._layer(link, planes and not index, unshuffled=bool(unshuffle) and not index)
            inputs += constants
            attributes |= {f"{key}_{index}": value for key, value in (own | {"skip": chain.skip(index) or 0}).items()}
        if restore:
            self.cropped = (restore.inputs[0], name) == (INPUT, self.graph.output) and not self.graph.sizes.mirrors
            inputs.append(INPUT if self.cropped else self._tensor(restore.inputs[0], channels_last=False))
        inputs += [self._tensor(x, channels_last=True) for x in chain.links[0].inputs[1:]]
        return self._ours("EdgeChain" if unshuffle and unshuffle.repeats else "Chain", inputs, attributes)

    def _program(self, program: Program) -> list[str]:
        return [self.b.constant(table, np.float32) for table in (program.steps, program.numbers)]

    def _pipeline(self, pipeline: Pipeline) -> str:
        places = [*pipeline.stages, *pipeline.inputs]
        inputs, attributes = list[str](), {"stages": len(pipeline.stages)}
        for index, stage in enumerate(pipeline.stages.values()):
            if isinstance(stage, Program):
                constants, own = self._program(stage), {"kind": 0}
            else:
                constants, own = self._layer(stage, planes=False)
                own["kind"] = 1 + stage.depthwise
            inputs += constants
            attributes |= {f"{key}_{index}": value for key, value in (own | {"reads": len(stage.inputs)}).items()}
            attributes |= {f"read_{index}_{at}": places.index(x) for at, x in enumerate(stage.inputs)}
        inputs += [self._tensor(x, channels_last=True) for x in pipeline.inputs]
        return self._ours("Pipeline", inputs, attributes)

    def _ours(self, kind: str, inputs: list[str], attributes: Mapping[str, Any]) -> str:
        return self.b.op(kind, *inputs, domain=DOMAIN, contrast=self._contrast, **attributes)

    def _write_other(self, layer: Layer) -> None:
        module = layer.options.get("module")
        if module is not None and not module.pools:
            windowed = module.scope == "window"
            tensor = self.b.op(
                "Attention",
                *(self._tensor(x, channels_last=True) for x in layer.inputs),
                domain=DOMAIN,
                queries=layer.options["queries"],
                window=module.window * windowed,
                stride=module.stride * windowed,
                exact=int(layer.name in self._exact),
                contrast=self._contrast,
            )
            self._keep(layer.name, tensor, channels_last=True)
            return
        if factor := self._shrinks_input(layer):
            attributes = {"factor": factor, "multiple": self.graph.multiple}
            self._keep(layer.name, self._ours("Shrink", [INPUT], attributes), channels_last=False)
            return
        if layer.op == "global_pool" and layer.options["kind"] != "amax" and layer.channels >= WHOLE_VECTORS:
            source, mean = self._tensor(layer.inputs[0], channels_last=True), layer.options["kind"] == "mean"
            self._keep(layer.name, self._ours("Pool", [source], {"mean": int(mean)}), channels_last=True)
            return
        operator = OPERATORS[layer.op]
        stays = (operator.per_pixel or operator.pools) and not self._channels_last.isdisjoint(layer.inputs)
        # Out of N×H×W×C, onnxruntime cuts a few channels slowly, and out of planes it only copies.
        stays &= layer.op != "channels" or layer.channels >= WHOLE_VECTORS
        inputs = [self._tensor(x, stays) for x in layer.inputs]
        self._keep(layer.name, self.write_layer(layer, inputs, np.float32, channel_axis=3 if stays else 1), stays)

    def _shrinks_input(self, layer: Layer) -> int | None:
        """The factor, if the layer is the mean of squares of the input, which then needs no padded copy."""
        if (
            (layer.op, layer.inputs) != ("average_pool", (INPUT,))
            or any(layer.options["pads"])
            or not self.graph.pads_simply
        ):
            return None
        factor = layer.options["stride"]
        return factor if layer.options["kernel"] == (factor, factor) and self.graph.multiple % factor == 0 else None
