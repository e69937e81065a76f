"""A model as a VapourSynth filter."""

import os
from collections.abc import Mapping
from contextlib import suppress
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

    Frames may be asked for in any order. A model with memory draws on the frames before while they are asked for in
    order, on however many threads.
    """
    if not isinstance(node, vs.VideoNode) or not node.width or node.format.color_family == vs.UNDEFINED:
        raise ValueError("pnen needs a video node of one size and format")
    engine = model if isinstance(model, Engine) else load(model, **options)
    maker = _Maker(node, engine, {"strength": strength, "luma": luma, "settings": settings})
    blank = node.std.BlankClip(width=node.width * engine.scale, height=node.height * engine.scale, keep=True)
    made = blank.std.ModifyFrame([node, blank], maker.frame)
    if not engine.memory_frames:
        return made
    made.std.SetVideoCache(mode=0)  # so each frame that is asked for below is made

    def ask(n: int) -> vs.VideoNode:
        maker.asked.add(n)
        return made

    return blank.std.FrameEval(ask, clip_src=made)


class _Maker:
    """VapourSynth calls `frame` one at a time, but in the order in which its threads finish the source's frames."""

    def __init__(self, node: vs.VideoNode, engine: Engine, how: dict[str, Any]) -> None:
        self._node, self._format, self._scale, self._how = node, _format_name(node.format), engine.scale, how
        engine(np.zeros((1, 1), np.uint8), **how)  # what is wrong with them shows now, and not at some frame
        self._clips, self._following = (engine.clip(), engine.clip()), 0
        self._early: dict[int, vs.VideoFrame] = {}
        self.asked: set[int] = set()
        """Frames that are under way, for a model with memory."""

    def frame(self, n: int, f: list[vs.VideoFrame]) -> vs.VideoFrame:
        self.asked.discard(n)
        if n in self._early:
            return self._early.pop(n)
        first = n
        while first - 1 in self.asked and first - 1 not in self._early:
            first -= 1
        for before in range(first, n):
            with suppress(vs.Error):  # it goes to whoever asked for that frame
                self._early[before] = self._filtered(before, self._node.get_frame(before), f[1].copy())
        return self._filtered(n, f[0], f[1].copy())

    def _filtered(self, n: int, source: vs.VideoFrame, result: vs.VideoFrame) -> vs.VideoFrame:
        result.props.clear()
        result.props.update({k: v for k, v in source.props.items() if k != "_Alpha" or self._scale == 1})
        fields = 2 if source.props.get("_FieldBased") else 1
        if fields == 2 and (self._scale > 1 or source.height % (2 << source.format.subsampling_h)):
            cause = "enlarge them" if self._scale > 1 else f"split {source.height} rows into two fields"
            raise ValueError(f"the frames are interlaced, and pnen cannot {cause}: deinterlace first")
        planes, targets = ([np.asarray(frame[index]) for index in range(len(frame))] for frame in (source, result))
        half = planes[0].dtype == np.float16
        frame = Frame([p.astype(np.float32) if half else p for p in planes], self._format, **_colours(source))
        out = frame.empty_like(self._scale) if half else replace(frame, planes=targets)
        for field, clip in enumerate(self._clips[:fields]):
            if n != self._following:
                clip.restart()
            clip(_field(frame, field, fields), out=_field(out, field, fields), **self._how)
        self._following = n + 1
        if half:
            for target, plane in zip(targets, out.planes, strict=True):
                target[...] = plane
        return result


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
