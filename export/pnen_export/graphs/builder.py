"""A thin layer over `onnx.helper` that names nodes, shares repeated ones, and does arithmetic on sizes."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from onnx import NodeProto, TensorProto, helper, numpy_helper

from pnen_runtime.exports.spec import SETTING


class Builder:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.initializers: list[TensorProto] = []
        self.scope = ""
        """New nodes are named after this."""
        self._known: dict[Any, str] = {}
        self._uses: Counter[str] = Counter()

    def _name(self, kind: str) -> str:
        name = f"{self.scope}/{kind}"
        self._uses[name] += 1
        return name if self._uses[name] == 1 else f"{name}_{self._uses[name]}"

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.int64) -> str:
        array = np.asarray(value, dtype)
        key = (array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest())
        if key not in self._known:
            self._known[key] = self._name("constant")
            self.initializers.append(numpy_helper.from_array(array, self._known[key]))
        return self._known[key]

    def setting(self, name: str, value: float) -> str:
        """A constant of one value, which `ends.signed` turns into an input with that default."""
        if SETTING + name not in self._known:
            self._known[SETTING + name] = SETTING + name
            self.initializers.append(numpy_helper.from_array(np.array([value], np.float32), SETTING + name))
        return SETTING + name

    def op(self, kind: str, *inputs: "str | Ints", domain: str = "", unused_outputs: int = 0, **attributes: Any) -> str:
        """The last output of a node, which is only added if no equal one exists."""
        names = [x.name if isinstance(x, Ints) else x for x in inputs]
        key = (domain, kind, *names, repr(attributes))
        if key not in self._known:
            self._known[key] = name = self._name(kind)
            outputs = [*(f"{name}/unused_{index}" for index in range(unused_outputs)), name]
            self.nodes.append(helper.make_node(kind, names, outputs, name, domain=domain or None, **attributes))
        return self._known[key]

    def cast(self, x: "str | Ints", dtype: DTypeLike) -> str:
        return self.op("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def ints(self, *parts: "int | Ints") -> "Ints":
        """Numbers and one-element tensors as one vector."""
        if all(isinstance(part, int) for part in parts):
            return Ints(self, self.constant(parts))  # type: ignore[arg-type]
        vectors = [part if isinstance(part, Ints) else self.ints(part) for part in parts]
        return vectors[0] if len(vectors) == 1 else Ints(self, self.op("Concat", *vectors, axis=0))

    def size(self, x: str, axis: int) -> "Ints":
        return Ints(self, self.op("Gather", self.op("Shape", x), self.ints(axis), axis=0))

    def range(self, stop: "int | Ints") -> "Ints":
        limit = self.op("Squeeze", self.ints(stop), self.ints(0))
        return Ints(self, self.op("Range", self.constant(0), limit, self.constant(1)))

    def reshape(self, x: "str | Ints", *shape: "int | Ints") -> str:
        return self.op("Reshape", x, self.ints(*shape))

    def transpose(self, x: str, order: Sequence[int]) -> str:
        return self.op("Transpose", x, perm=list(order))

    def slice(self, x: str, axis: int, start: "int | Ints", stop: "int | Ints") -> str:
        return self.op("Slice", x, self.ints(start), self.ints(stop), self.ints(axis))


@dataclass(frozen=True)
class Ints:
    """An INT64 tensor in the graph. ONNX's division truncates, so `//` is for values from zero up."""

    builder: Builder
    name: str

    def _with(self, kind: str, other: "int | Ints") -> "Ints":
        return Ints(self.builder, self.builder.op(kind, self, self.builder.ints(other)))

    def __add__(self, other: "int | Ints") -> "Ints":
        return self._with("Add", other)

    def __sub__(self, other: "int | Ints") -> "Ints":
        return self._with("Sub", other)

    def __mul__(self, other: "int | Ints") -> "Ints":
        return self if other == 1 else self._with("Mul", other)

    def __floordiv__(self, other: "int | Ints") -> "Ints":
        return self if other == 1 else self._with("Div", other)

    def at_most(self, other: "int | Ints") -> "Ints":
        return self._with("Min", other)

    def at_least(self, other: "int | Ints") -> "Ints":
        return self._with("Max", other)

    def ceil_div(self, divisor: int) -> "Ints":
        return (self + (divisor - 1)) // divisor

    def reshape(self, *shape: "int | Ints") -> "Ints":
        return Ints(self.builder, self.builder.reshape(self, *shape))
