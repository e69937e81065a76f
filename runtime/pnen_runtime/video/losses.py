"""The notices for what an output does not hold of a frame."""

from collections.abc import Iterator

import av

from .frames import Sampling

FIRST_FIELDS = {2: "top", 3: "bottom", 4: "top", 5: "bottom"}
"""By AVFieldOrder, as FFmpeg itself reads it."""

_NOT_CARRIED = {
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "SPHERICAL": "the 360° projection",
    "STEREO3D": "the stereo layout",
    "ICC_PROFILE": "the ICC profile",
    "AFD": "the description of the active picture area",
}


def sampling_losses(first: av.VideoFrame, format: str, where: str) -> Iterator[str]:
    source, held = Sampling.of(first.format), Sampling.of(av.VideoFormat(format))
    if source.alpha and not held.alpha:
        yield f"transparency is lost: {where} has none"
    if first.format.is_rgb:
        yield f"RGB became YUV in {where}"
    if held.bits < source.bits:
        yield f"{source.bits} bits became {held.bits}, the most for {where}"
    if held.chroma > source.chroma:
        yield f"colour has a lower resolution in {where}"


def side_data_losses(frame: av.VideoFrame) -> list[str]:
    """What is said of the side data that `frame` has, unless the finished file shows that it has come through."""
    return [f"{_NOT_CARRIED[kind.name]} is left out" for kind in frame.side_data if kind.name in _NOT_CARRIED]


def frame_losses(frame: av.VideoFrame, where: str, captions: bool, lost_order: int | None) -> Iterator[str]:
    """Of what any frame may bring, for an output that may keep `captions`, and may lose the order of fields."""
    yield from side_data_losses(frame)
    if not captions and frame.side_data.get("A53_CC") is not None:
        yield f"the closed captions are left out: {where} has none"
    if lost_order is not None:
        order = f" ({FIRST_FIELDS[lost_order]} first)" if lost_order in FIRST_FIELDS else ""
        yield f"the frames no longer tell their field order{order}, so players may not deinterlace them"
