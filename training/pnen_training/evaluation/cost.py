"""What a network costs on one 96×96 patch, as in the paper's efficiency table."""

import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from ..models.attention import Attention, attend
from ..models.base import Model
from ..models.copying import copy_of
from .authors_method import PATCH


@dataclass(frozen=True)
class Cost:
    parameters: int
    convolution_flops: int
    attention_flops: int
    """A multiply-add counts as one, as in the paper."""
    inference_bytes: int
    training_bytes: int
    """The most tensor memory alive at once, beside the weights, in FP32 at batch 1."""


class _PeakMemory(TorchDispatchMode):
    """Follows the storage of every tensor that an operator returns, until it is freed."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = {x.untyped_storage().data_ptr() for x in args if isinstance(x, Tensor)}  # a view adds nothing
        for tensor in result if isinstance(result, tuple | list) else (result,):
            if isinstance(tensor, Tensor) and (storage := tensor.untyped_storage()).data_ptr() not in given:
                self._alive[storage.data_ptr()] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, storage.data_ptr(), None)
        self.peak = max(self.peak, sum(self._alive.values()))
        return result


def measure_cost(model: Model, scope: str) -> Cost:
    model = copy_of(model).cpu().eval()
    model.set_scope(scope)
    patch = torch.zeros(1, model.config.channels, PATCH // model.enlargement, PATCH // model.enlargement)
    with _PeakMemory() as training:
        torch.stack([output.square().mean() for output in model.train().outputs(patch)]).sum().backward()
    with torch.no_grad(), _PeakMemory() as inference:
        model.eval()(patch)
    parameters = sum(weight.numel() for weight in model.parameters())
    return Cost(parameters, *count_flops(model, patch), inference.peak, training.peak)


@torch.no_grad()
def count_flops(model: Model, batch: Tensor) -> tuple[int, int]:
    """The multiply-adds of the convolutions and of the attention, for a batch of one."""
    model, flops = copy_of(model).eval(), {"convolution": 0, "attention": 0}

    def count_convolution(layer: Any, inputs: Any, output: Tensor) -> None:
        flops["convolution"] += layer.weight.numel() * output[0, 0].numel()

    def count_attention(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        flops["attention"] += query.shape[:2].numel() * key.shape[1] * (key.shape[2] + value.shape[2])
        return attend(query, key, value)

    for module in model.modules():
        if isinstance(module, nn.Conv2d):
            module.register_forward_hook(count_convolution)
        elif isinstance(module, Attention):
            module.register_forward_pre_hook(lambda _, inputs: (*inputs, count_attention))
    model(batch)
    return flops["convolution"], flops["attention"]
