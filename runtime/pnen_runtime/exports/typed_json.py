"""Typed dataclasses from JSON, so that a damaged file is refused where it is read."""

import dataclasses
import math
import types
from typing import Any, TypeVar, get_args, get_origin

T = TypeVar("T")


def from_json(kind: type[T], value: Any, where: str) -> T:
    """`value` as `kind`. Unknown keys are ignored; anything else that does not fit raises ValueError."""
    return _convert(kind, value, where)


def _convert(kind: Any, value: Any, where: str) -> Any:
    origin = get_origin(kind)
    if origin is types.UnionType:  # X | None
        return None if value is None else _convert(get_args(kind)[0], value, where)
    if origin is tuple and isinstance(value, list):
        return tuple(_convert(get_args(kind)[0], item, f"{where}[{index}]") for index, item in enumerate(value))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        fields = {}
        for field in dataclasses.fields(kind):
            if field.name in value:
                fields[field.name] = _convert(field.type, value[field.name], f"{where}.{field.name}")
            elif field.default is field.default_factory is dataclasses.MISSING:
                raise ValueError(f"{where} has no {field.name}")
        return kind(**fields)
    if kind is float and type(value) in (int, float) and abs(value) < 1e300 and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is (origin or kind):
        return value
    raise ValueError(f"{where} has the wrong type")
