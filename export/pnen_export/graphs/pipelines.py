"""Finding the convolutions and programs that libpnen runs on a strip of the image at a time, as a `Pipeline`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pnen_calibration.layers import LayerGraph

from .chains import Chain
from .fusion import WHOLE_VECTORS, FusedConv, KernelNode, needed_for, readers_of
from .pixelwise import Program

MOST_STAGES, MOST_TENSORS = 8, 8
"""As in runtime/c/kernels/scheduling/pipeline.h."""
MOST_WEIGHTS = 1 << 17
"""With more, the filters of all stages do not fit in the cache together."""

Stage = FusedConv | Program


@dataclass(frozen=True)
class Pipeline:
    stages: dict[str, Stage]
    """In order, each under the name of its result."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(x for stage in self.stages.values() for x in stage.inputs if x not in self.stages))

    @property
    def fits(self) -> bool:
        convolutions = [stage for stage in self.stages.values() if isinstance(stage, FusedConv)]
        return (
            len(self.stages) <= MOST_STAGES
            and len(self.inputs) <= MOST_TENSORS
            and sum(map(_packed_weights, convolutions)) <= MOST_WEIGHTS
            and not any(stage.side > 1 and stage.parts[0] in self.stages for stage in convolutions)
        )


def pipelined(
    graph: LayerGraph, steps: Mapping[str, KernelNode | Chain | Program]
) -> dict[str, KernelNode | Chain | Program | Pipeline]:
    """The same steps, with each pipeline under the name of its result."""
    readers = readers_of(steps)
    free = {name: stage for name, step in steps.items() if graph.layers[name].zoom and (stage := _as_stage(step))}
    found: dict[str, KernelNode | Chain | Program | Pipeline] = dict(steps)
    while free:
        result, last = free.popitem()
        pipeline = Pipeline({result: last})
        for name in reversed(list(free)):
            if pipeline.stages.keys() >= set(readers[name]) and graph.layers[name].size == graph.layers[result].size:
                longer = Pipeline({name: free[name]} | pipeline.stages)
                if longer.fits:
                    found[result] = pipeline = longer
                    del free[name]
    return needed_for(graph.output, found)


def _as_stage(step: KernelNode | Chain | Program) -> Stage | None:
    if not isinstance(step, FusedConv):
        return step if isinstance(step, Program) else None
    options = step.conv.options
    top, left, bottom, right = options["pads"]
    keeps_size = options["stride"] == np.max(options["dilation"]) == 1 and top + bottom == left + right == step.side - 1
    wide = step.depthwise or options["weight"].shape[1] >= WHOLE_VECTORS
    return step if keeps_size and wide and len(step.parts) == 1 and not (step.shuffle or step.large) else None


def _packed_weights(step: FusedConv) -> int:
    """Winograd has 36 for the 9 of a filter."""
    return step.conv.options["weight"].numel() * (4 if step.side == 3 and not step.depthwise else 1)
