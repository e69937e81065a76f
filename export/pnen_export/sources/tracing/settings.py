"""How a number that the user can change for each run enters a module, so that it does not pass for a constant."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

Supplier = Callable[[Tensor, str, float], Tensor]


def usual_setting(image: Tensor, name: str, value: float) -> Tensor:
    return image.new_full((1, 1, 1, 1), value)


_supplier: ContextVar[Supplier] = ContextVar("supplier", default=usual_setting)


def setting(image: Tensor, name: str, value: float) -> Tensor:
    """The setting as a 1×1×1×1 tensor. `value` is its default."""
    return _supplier.get()(image, name, value)


@contextmanager
def settings_from(supplier: Supplier) -> Iterator[None]:
    earlier = _supplier.set(supplier)
    try:
        yield
    finally:
        _supplier.reset(earlier)
