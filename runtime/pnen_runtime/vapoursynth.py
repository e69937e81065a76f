"""A model as a VapourSynth filter."""

import os
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import vapoursynth as vs

from .engine import Engine, load
from .frame import MATRICES, Frame

_MATRICES = {number: name for name, number in MATRICES.items()}
_UNSPECIFIED = 2
_SITINGS = {1: "centre", 2: "top-left"}
_CHROMA = {(0, 0): "444", (1, 0): "422", (1, 1): "420"}


def process(
    node: vs.VideoNode,
    model: str | os.PathLike[str] | Engine = "l0",
    *,
    strength: float = 1.0,
    luma: bool = False,
    settings: Mapping[str, float] | None = None,
    **options: Any,
) -> vs.VideoNode:
    """`node` through a model, in its own format and with its frames' properties. `options` go to `load`.

    Frames may be asked for in any order. A model with memory draws on the frame before, if that was the last one made.
    """
    if not isinstance(node, vs.VideoNode) or not node.width or node.format.color_family == vs.UNDEFINED:
        raise ValueError("pnen needs a video node of one size and format")
    name, engine = _format_name(node.format), model if isinstance(model, Engine) else load(model, **options)
    how: dict[str, Any] = {"strength": strength, "luma": luma, "settings": settings}
    engine(np.zeros((1, 1), np.uint8), **how)  # what is wrong with them shows now, and not at some frame
    clips, turn, following = (engine.clip(), engine.clip()), threading.Lock(), [0]

    def made(n: int, f: list[vs.VideoFrame]) -> vs.VideoFrame:
        source, result = f[0], f[1].copy()
        result.props.clear()
        result.props.update(source.props)
        fields = 2 if source.props.get("_FieldBased") and node.height % (2 << node.format.subsampling_h) == 0 else 1
        planes, targets = ([np.asarray(frame[index]) for index in range(len(frame))] for frame in (source, result))
        half = planes[0].dtype == np.float16
        frame = Frame([plane.astype(np.float32) if half else plane for plane in planes], name, **_colours(source))
        out = frame.empty_like(engine.scale) if half else replace(frame, planes=targets)
        with turn:
            for field, clip in enumerate(clips[:fields]):
                if n != following[0]:
                    clip.restart()
                clip(_field(frame, field, fields), out=_field(out, field, fields), **how)
            following[0] = n + 1
        for target, plane in zip(targets, out.planes if half else (), strict=False):
            target[...] = plane
        return result

    blank = node.std.BlankClip(width=node.width * engine.scale, height=node.height * engine.scale, keep=True)
    return blank.std.ModifyFrame([node, blank], made)


def _field(frame: Frame, field: int, fields: int) -> Frame:
    return frame if fields == 1 else replace(frame, planes=[plane[field::fields] for plane in frame.planes])


def _format_name(format: vs.VideoFormat) -> str:
    chroma, floats = _CHROMA.get((format.subsampling_w, format.subsampling_h)), format.sample_type == vs.FLOAT
    if not chroma or (not floats and format.bits_per_sample > 16):
        raise ValueError(f"pnen takes 4:4:4, 4:2:2 and 4:2:0, in floats or up to 16 bits, and not {format.name}")
    family = {vs.GRAY: "gray", vs.RGB: "rgbp"}.get(format.color_family, f"yuv{chroma}p")
    return family + ("f32" if floats else "" if format.bits_per_sample == 8 else str(format.bits_per_sample))


def _colours(frame: vs.VideoFrame) -> dict[str, Any]:
    """The result goes back by the same matrix, so a frame that names none loses next to nothing by the usual guess."""
    props, yuv = frame.props, frame.format.color_family == vs.YUV
    number = int(props.get("_Matrix", _UNSPECIFIED)) if yuv else _UNSPECIFIED
    if number != _UNSPECIFIED and number not in _MATRICES:
        raise ValueError(f"pnen does not know _Matrix {number}: resize the clip to RGB first")
    levels = None
    if frame.format.sample_type != vs.FLOAT and ("_Range" in props or "_ColorRange" in props):
        levels = "full" if (props["_Range"] if "_Range" in props else not props["_ColorRange"]) else "limited"
    matrix = _MATRICES.get(number, "bt709" if frame.height > 576 else "bt601")
    return {"matrix": matrix, "range": levels, "siting": _SITINGS.get(int(props.get("_ChromaLocation", 0)), "left")}
