"""The notices for what an output does not hold of a frame."""

from collections.abc import Iterator

import av

from .frames import Sampling
from .reading import Clip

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


def frame_losses(frame: av.VideoFrame, clip: Clip, where: str, captions: bool, fields: bool) -> Iterator[str]:
    """Of what any frame may bring, for an output that may keep `captions` and the order of `fields`."""
    kinds = {kind.name for kind in frame.side_data}
    yield from (f"{words} is left out" for kind, words in _NOT_CARRIED.items() if kind in kinds)
    if "A53_CC" in kinds and not captions:
        yield f"the closed captions are left out: {where} has none"
    if frame.interlaced_frame or clip.field_order in FIRST_FIELDS:
        yield "interlaced frames are processed whole, which blurs motion: deinterlace them first"
        if not fields:
            order = f" ({FIRST_FIELDS[clip.field_order]} first)" if clip.field_order in FIRST_FIELDS else ""
            yield f"the frames no longer tell their field order{order}, so players may not deinterlace them"
