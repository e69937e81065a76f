"""The descriptions in which ImageJ, OME and tifffile record a file's axes and calibration. They are edited as text."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

_UNITS_PER_INCH = {
    "inch": 1,
    "m": 0.0254,
    "meter": 0.0254,
    "cm": 2.54,
    "mm": 25.4,
    "nm": 25.4e6,
    "Å": 25.4e7,
} | dict.fromkeys(("um", "µm", "μm", "\\u00B5m", "micron", "microns"), 25400.0)
_WHITES = (1, *(2**bits - 1 for bits in range(8, 17)))


@lru_cache(maxsize=2)
def kind(description: bytes) -> str | None:
    if description.startswith(b"ImageJ="):
        return "ImageJ"
    if description.rstrip().endswith(b"OME>"):
        return "OME"
    with suppress(ValueError, RecursionError):  # older versions of tifffile do not put the shape first
        if description.startswith(b"{") and isinstance(json.loads(description).get("shape"), list):
            return "tifffile"
    return None


@lru_cache(maxsize=16)  # every page asks the same of the first one's description
def _field(description: bytes, name: str) -> str | None:
    pattern = rf"\n{name}=(.*)" if kind(description) == "ImageJ" else rf"""\s{name}=["']([^"']*)"""
    found = re.search(pattern.encode(), description) if kind(description) in ("ImageJ", "OME") else None
    return found[1].decode(errors="replace").strip() if found else None


def dpi(description: bytes, resolution: tuple[float, float] | None) -> tuple[float, float] | None:
    """The size of a pixel, for other formats to keep. `resolution` is the file's, if its tags give it no unit."""
    with suppress(KeyError, ValueError, ZeroDivisionError):
        if kind(description) == "ImageJ" and resolution:
            across = _field(description, "unit") or ""
            down = _field(description, "yunit") or across
            return resolution[0] * _UNITS_PER_INCH[across], resolution[1] * _UNITS_PER_INCH[down]
        x, y = (
            _UNITS_PER_INCH[_field(description, f"{name}Unit") or "µm"] / float(_field(description, name) or "")
            for name in ("PhysicalSizeX", "PhysicalSizeY")
        )
        return x, y
    return None


def declared_range(description: bytes, dtype: np.dtype[Any]) -> tuple[float, float] | None:
    """ImageJ's minimum and maximum only set the display, unless they are those of a sensor."""
    with suppress(ValueError):
        if kind(description) == "OME" and dtype == np.uint16:
            bits = int(_field(description, "SignificantBits") or "")
            return (0, 2**bits - 1) if 1 < bits < 16 else None
        low, high = (float(_field(description, name) or "") for name in ("min", "max"))
        if low == 0 and high in _WHITES[dtype.kind != "f" :] and dtype.itemsize > 1:
            return low, high
    return None


def updated(
    description: bytes, old: tuple[int, ...], new: tuple[int, ...], scale: float
) -> tuple[bytes | None, list[str]]:
    """For pages whose shape has gone from `old` to `new` by enlargement alone, with notes of what that cost."""
    try:
        if kind(description) == "ImageJ":
            return _times(rb"(\n[xy]origin=)(.*)", description, lambda value: value * scale), []
        if kind(description) == "OME":
            return _ome(description, scale)
        record = json.loads(description)
        if tuple(record["shape"][-len(old) :]) != old:
            return None, []
        record["shape"][-len(old) :] = new
        return json.dumps({key: value for key, value in record.items() if key != "truncated"}).encode(), []
    except (ValueError, TypeError):
        return None, [f"its {kind(description)} metadata is damaged, and was left out"]


def _ome(xml: bytes, scale: float) -> tuple[bytes | None, list[str]]:
    files = set(re.findall(rb"<(?:\w+:)?UUID\b[^<>]*>([^<]*)<", xml))
    if len(files) > 1 or b"BinaryOnly" in xml:
        return None, ["its OME metadata describes a set of files, and was left out"]
    xml = re.sub(
        rb"<((?:\w+:)?UUID)\b[^<>]*>[^<]*</\1>", b"", xml
    )  # with the old file's name, a reader would open that
    xml = re.sub(rb"""\sUUID=["'][^"']*["']""", b"", xml)
    if scale == 1:
        return xml, []
    xml = _times(rb"""(\sSize[XY]=["'])([^"']*)""", xml, lambda value: round(value * scale))
    xml = _times(rb"""(\sPhysicalSize[XY]=["'])([^"']*)""", xml, lambda value: value / scale)
    xml, regions = re.subn(rb"<((?:\w+:)?ROI(?:Ref)?)\b(?:[^<>]*/>|.*?(?:</\1>|\Z))", b"", xml, flags=re.DOTALL)
    return xml, ["its regions of interest cannot be rescaled, and were left out"] * bool(regions)


def _times(pattern: bytes, text: bytes, change: Callable[[float], float]) -> bytes:
    return re.sub(pattern, lambda found: found[1] + b"%.12g" % change(float(found[2])), text)
