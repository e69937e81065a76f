"""A `pickle_module` for `torch.load` that builds tensors and plain data, and an inert stand-in for any other object.

PyTorch's own `weights_only` refuses a whole file for one NumPy number or `argparse.Namespace` among its notes, and
reads only pickle's protocol 2.
"""

import pickle
from collections import OrderedDict
from typing import IO, Any

import torch

_REBUILDERS = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3")


class StandIn(dict[Any, Any]):
    """For an object whose class is never imported. That of an `nn.Module` holds its state dict."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__()

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and "_modules" in state:
            passing = state.get("_non_persistent_buffers_set", ())
            self.update(state["_parameters"] | {k: v for k, v in state["_buffers"].items() if k not in passing})
            for name, child in state["_modules"].items():
                self.update({f"{name}.{key}": value for key, value in (child or {}).items()})

    def __call__(self, *arguments: Any) -> "StandIn":
        return StandIn()

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def append(self, item: Any) -> None:
        """The object may be a list or a set."""

    extend = add = append


class Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A pickle can set attributes on whatever it is given, so each function and class is made for it alone."""
        if module == "torch._utils" and name in _REBUILDERS:
            return lambda *arguments: getattr(torch._utils, name)(*arguments)
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module == "torch" and isinstance(dtype := vars(torch).get(name), torch.dtype):
            return dtype
        if (module, name) == ("collections", "OrderedDict"):
            return lambda *items: OrderedDict(*items)
        if module in ("builtins", "__builtin__") and name == "set":
            return lambda *items: set(*items)
        return type("StandIn", (StandIn,), {})


def load(file: IO[bytes], **options: Any) -> Any:
    return Unpickler(file, **options).load()
