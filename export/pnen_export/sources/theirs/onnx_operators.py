"""ONNX's operators in PyTorch. Each takes the node's inputs, with None for an absent one, and then its attributes.

An attribute that a function does not name raises TypeError, so an unknown form is refused rather than misread.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from onnx import TensorProto
from torch import Tensor

Ints = list[int] | tuple[int, ...]

_TYPES = {
    TensorProto.FLOAT: torch.float32,
    TensorProto.DOUBLE: torch.float64,
    TensorProto.INT32: torch.int32,
    TensorProto.INT64: torch.int64,
    TensorProto.BOOL: torch.bool,
}
_PAD_MODES = {"constant": "constant", "reflect": "reflect", "edge": "replicate", "wrap": "circular"}
_RESIZES = {
    ("nearest", "asymmetric", "floor"): ("nearest", None),
    **{(mode, place, ""): (ours, corners) for mode, ours in (("linear", "bilinear"), ("cubic", "bicubic"))
       for place, corners in (("half_pixel", False), ("pytorch_half_pixel", False), ("align_corners", True))},
}  # fmt: skip


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise NotImplementedError(what)


def _listed(values: Tensor | Ints | None) -> list[Any]:
    return values.reshape(-1).tolist() if isinstance(values, Tensor) else list(values or ())


def _conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Ints = (1, 1),
    group: int = 1,
    kernel_shape: Ints = (),
    pads: Ints = (0, 0, 0, 0),
    strides: Ints = (1, 1),
) -> Tensor:
    if auto_pad.startswith("SAME"):
        spans = ((taps - 1) * dilation + 1 for taps, dilation in zip(weight.shape[2:], dilations, strict=True))
        totals = [
            max(0, span - 1 - (n - 1) % stride) for span, n, stride in zip(spans, x.shape[2:], strides, strict=True)
        ]
        before = [(total + (auto_pad == "SAME_LOWER")) // 2 for total in totals]
        pads = [*before, *(total - first for total, first in zip(totals, before, strict=True))]
    if pads[:2] != pads[2:]:
        x, pads = F.pad(x, (pads[1], pads[3], pads[0], pads[2])), (0, 0)
    return F.conv2d(x, weight, bias, list(strides), list(pads[:2]), list(dilations), group)


def _transposed_conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    dilations: Ints = (1, 1),
    group: int = 1,
    kernel_shape: Ints = (),
    output_padding: Ints = (0, 0),
    pads: Ints = (0, 0, 0, 0),
    strides: Ints = (1, 1),
    auto_pad: str = "NOTSET",
) -> Tensor:
    _require(pads[:2] == pads[2:] and auto_pad == "NOTSET", "uneven padding of a transposed convolution")
    return F.conv_transpose2d(x, weight, bias, strides, pads[:2], output_padding, group, dilations)


def _pool(
    largest: bool,
    x: Tensor,
    *,
    kernel_shape: Ints,
    pads: Ints = (0, 0, 0, 0),
    strides: Ints = (1, 1),
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Ints = (1, 1),
    auto_pad: str = "NOTSET",
    storage_order: int = 0,
) -> Tensor:
    _require(pads[:2] == pads[2:] and set(dilations) == {1} and "SAME" not in auto_pad, "uneven or dilated pooling")
    if largest:
        return F.max_pool2d(x, kernel_shape, strides, pads[:2], ceil_mode=bool(ceil_mode))
    return F.avg_pool2d(x, kernel_shape, strides, pads[:2], bool(ceil_mode), bool(count_include_pad))


def _pad(
    x: Tensor, pads: Tensor, value: Tensor | None = None, axes: Tensor | None = None, mode: str = "constant"
) -> Tensor:
    amounts, listed = _listed(pads), [axis % x.dim() for axis in _listed(axes) or range(x.dim())]
    by_axis = dict(zip(listed, zip(amounts, amounts[len(listed) :], strict=False), strict=True))
    first = min(x.dim() - 2, *(axis for axis, both in by_axis.items() if any(both)), x.dim())
    flat = [amount for axis in range(x.dim() - 1, max(first, 0) - 1, -1) for amount in by_axis.get(axis, (0, 0))]
    return F.pad(x, flat, _PAD_MODES[mode], float(value) if value is not None and mode == "constant" else None)


def _resize(
    x: Tensor,
    roi: Tensor | None = None,
    scales: Tensor | None = None,
    sizes: Tensor | None = None,
    *,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "half_pixel",
    nearest_mode: str = "round_prefer_floor",
    cubic_coeff_a: float = -0.75,
    antialias: int = 0,
    exclude_outside: int = 0,
    extrapolation_value: float = 0,
    keep_aspect_ratio_policy: str = "stretch",
) -> Tensor:
    place, factors = coordinate_transformation_mode, _listed(scales)[2:]
    if mode == "nearest" and place == "half_pixel" and factors and all(f == round(f) for f in factors):
        place, nearest_mode = ("asymmetric", "floor") if "round" in nearest_mode else (place, nearest_mode)  # the same
    key = mode, place, nearest_mode if mode == "nearest" else ""
    usual = cubic_coeff_a == -0.75 and not (antialias or exclude_outside) and keep_aspect_ratio_policy == "stretch"
    _require(key in _RESIZES and usual, f"resizing in the mode {mode}, {place}")
    return F.interpolate(x, _listed(sizes)[2:] or None, factors or None, *_RESIZES[key])


def _slice(x: Tensor, starts: Tensor, ends: Tensor, axes: Tensor | None = None, steps: Tensor | None = None) -> Tensor:
    count = starts.numel()
    for start, end, axis, step in zip(
        _listed(starts), _listed(ends), _listed(axes) or range(count), _listed(steps) or [1] * count, strict=True
    ):
        taken = range(x.shape[axis])[start:end:step]
        if step > 0:
            x = x[(slice(None),) * (axis % x.dim()) + (slice(taken.start, taken.stop, step),)]
        else:
            x = x.index_select(axis, torch.tensor(taken, dtype=torch.int64))
    return x


def _split(x: Tensor, split: Tensor | None = None, *, num_outputs: int, axis: int = 0) -> tuple[Tensor, ...]:
    return x.chunk(num_outputs, axis) if split is None else x.split(_listed(split), axis)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    index = int(indices) if indices.dim() == 0 else indices.long()
    return x[(slice(None),) * (axis % x.dim()) + (index,)]


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    return x.reshape([n if n or allowzero else x.shape[axis] for axis, n in enumerate(_listed(shape))])


def _unsqueeze(x: Tensor, axes: Tensor) -> Tensor:
    return reduce(torch.unsqueeze, sorted(axis % (x.dim() + axes.numel()) for axis in _listed(axes)), x)


def _depth_to_space(x: Tensor, blocksize: int, mode: str = "DCR") -> Tensor:
    if mode == "DCR":  # a pixel's place in its square comes before its channel
        x = x[:, torch.arange(x.shape[1]).view(blocksize**2, -1).T.flatten()]
    return F.pixel_shuffle(x, blocksize)


def _space_to_depth(x: Tensor, blocksize: int) -> Tensor:
    x = F.pixel_unshuffle(x, blocksize)
    return x[:, torch.arange(x.shape[1]).view(-1, blocksize**2).T.flatten()]


def _reduce(
    function: Callable[..., Tensor], x: Tensor, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> Tensor:
    if noop_with_empty_axes and not _listed(axes):
        return x
    return function(x, dim=_listed(axes) or list(range(x.dim())), keepdim=bool(keepdims))


def _gemm(
    a: Tensor, b: Tensor, c: Tensor | None = None, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Tensor:
    product = (a.T if transA else a) @ ((b.T if transB else b) * alpha)
    return product if c is None else product + c * beta


def _layer_norm(
    x: Tensor, scale: Tensor, bias: Tensor | None = None, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> Tensor:
    return F.layer_norm(x, x.shape[axis:], scale, bias, epsilon)


def _group_norm(
    x: Tensor, scale: Tensor, bias: Tensor, num_groups: int, epsilon: float = 1e-5, stash_type: int = 1
) -> Tensor:
    """Before opset 21, `scale` and `bias` have one value for each group."""
    scale, bias = (values.repeat_interleave(x.shape[1] // len(values)) for values in (scale, bias))
    return F.group_norm(x, num_groups, scale, bias, epsilon)


def _constant(value: Tensor | None = None, **other_form: Any) -> Tensor:
    return torch.tensor(*other_form.values()) if value is None else value


def _filled(shape: Tensor, value: Tensor | None = None) -> Tensor:
    return torch.zeros(_listed(shape)) if value is None else value.reshape(()).expand(_listed(shape)).clone()


def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    _require(slope.numel() == 1 or slope.shape[-3:] == (x.shape[1], 1, 1), "a slope that is not one for each channel")
    return F.prelu(x, slope.flatten())


def _clip(x: Tensor, low: Tensor | None = None, high: Tensor | None = None) -> Tensor:
    return x if low is None and high is None else x.clamp(*(None if end is None else end.item() for end in (low, high)))


_SAME_NAME = (
    "Abs Add Ceil Erf Exp Floor Greater Less Log MatMul Mul Neg Pow Reciprocal Relu Sigmoid Sqrt Sub Tanh Where"
)

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name.lower()) for name in _SAME_NAME.split()},
    "AveragePool": partial(_pool, False),
    "BatchNormalization": lambda x, scale, bias, mean, variance, epsilon=1e-5, momentum=0, training_mode=0: (
        F.batch_norm(x, mean, variance, scale, bias, bool(training_mode), eps=epsilon)
    ),
    "Cast": lambda x, to, saturate=1, round_mode="": x.to(_TYPES[to]),
    "CastLike": lambda x, like, saturate=1: x.to(like.dtype),
    "Clip": _clip,
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Conv": _conv,
    "ConvTranspose": _transposed_conv,
    "DepthToSpace": _depth_to_space,
    "Div": lambda x, y: torch.div(x, y, rounding_mode=None if x.is_floating_point() else "trunc"),
    "Elu": lambda x, alpha=1.0: F.elu(x, alpha),
    "Equal": torch.eq,
    "Expand": lambda x, shape: x.expand(np.broadcast_shapes(x.shape, _listed(shape))),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Gather": _gather,
    "Gelu": lambda x, approximate="none": F.gelu(x, approximate=approximate),
    "Gemm": _gemm,
    "GlobalAveragePool": lambda x: x.mean((2, 3), keepdim=True),
    "GlobalMaxPool": lambda x: x.amax((2, 3), keepdim=True),
    "GroupNormalization": _group_norm,
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: (x * alpha + beta).clamp(0, 1),
    "HardSwish": F.hardswish,
    "Identity": lambda x: x,
    "InstanceNormalization": lambda x, scale, bias, epsilon=1e-5: F.instance_norm(
        x, None, None, scale, bias, eps=epsilon
    ),
    "LayerNormalization": _layer_norm,
    "LeakyRelu": lambda x, alpha=0.01: F.leaky_relu(x, alpha),
    "Max": lambda *parts: reduce(torch.maximum, parts),
    "MaxPool": partial(_pool, True),
    "Min": lambda *parts: reduce(torch.minimum, parts),
    "Mish": F.mish,
    "Mod": lambda x, y, fmod=0: torch.fmod(x, y) if fmod else torch.remainder(x, y),
    "Pad": _pad,
    "PRelu": _prelu,
    "Range": lambda start, limit, delta: torch.arange(start.item(), limit.item(), delta.item()),
    "ReduceL2": partial(_reduce, torch.linalg.vector_norm),
    "ReduceMax": partial(_reduce, torch.amax),
    "ReduceMean": partial(_reduce, torch.mean),
    "ReduceSum": partial(_reduce, torch.sum),
    "Reshape": _reshape,
    "Resize": _resize,
    "Shape": lambda x, start=0, end=None: torch.tensor(x.shape[start:end], dtype=torch.int64),
    "Slice": _slice,
    "Softplus": F.softplus,
    "SpaceToDepth": _space_to_depth,
    "Split": _split,
    "Squeeze": lambda x, axes=None: x.squeeze() if axes is None else x.squeeze(_listed(axes)),
    "Sum": lambda *parts: reduce(torch.add, parts),
    "Tile": lambda x, repeats: x.repeat(_listed(repeats)),
    "Transpose": lambda x, perm=None: x.permute(perm or list(range(x.dim()))[::-1]),
    "Unsqueeze": _unsqueeze,
}
