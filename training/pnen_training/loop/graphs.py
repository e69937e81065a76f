"""Replaying a function as CUDA graphs. A step is some 850 small launches, which would leave a large GPU mostly idle."""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

WARM_UPS = 2
"""Calls that run as they are, in which cuDNN chooses its algorithms, and the optimiser makes its state."""

Tensors = tuple[Tensor, ...]


class Replayed:
    """`work(setting, *tensors)`, with a graph for each setting and set of shapes that comes often enough.

    All else that `work` depends on must be a tensor that stays in its place.
    """

    def __init__(self, work: Callable[..., Tensors]) -> None:
        self.work, self.stream = work, torch.cuda.Stream()
        # The graphs share their memory. That is safe, as one runs at a time, and its results are copied at once.
        self.pool = torch.cuda.graph_pool_handle()
        self.calls: Counter[Hashable] = Counter()
        self.graphs: dict[Hashable, tuple[Any, Tensors, Tensors]] = {}

    def __call__(self, setting: Hashable, *tensors: Tensor) -> Tensors:
        key = setting, *(tensor.shape for tensor in tensors)
        self.calls[key] += 1
        if self.calls[key] <= WARM_UPS:
            return self._warm_up(setting, tensors)
        if key not in self.graphs:
            graph, inputs = torch.cuda.CUDAGraph(), tuple(tensor.clone() for tensor in tensors)
            # The loader's thread pins memory meanwhile, which the global mode would take for an error.
            with torch.cuda.graph(graph, self.pool, self.stream, capture_error_mode="thread_local"):
                self.graphs[key] = graph, inputs, self.work(setting, *inputs)
        graph, inputs, outputs = self.graphs[key]
        for place, tensor in zip(inputs, tensors, strict=True):
            place.copy_(tensor)
        graph.replay()
        return tuple(output.clone() for output in outputs)

    def _warm_up(self, setting: Hashable, tensors: Tensors) -> Tensors:
        """On the stream of the capture, for which cuBLAS keeps a workspace of its own."""
        self.stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.stream):
            outputs = self.work(setting, *tensors)
        torch.cuda.current_stream().wait_stream(self.stream)
        return outputs
