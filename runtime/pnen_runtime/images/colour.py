"""Colour spaces: palettes, inks and profiles."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..pixels.conversion import from_float, to_float
from .formats import PFM
from .picture import Picture
from .tones.light import LINEAR, SRGB, to_curve

_PROBES = np.array([[[64, 64, 64], [128, 128, 128], [200, 60, 40], [60, 200, 40], [60, 40, 200]]], np.uint8)


def profile_space(icc: bytes) -> str:
    """What a profile describes: RGB, GRAY, CMYK or the like."""
    return icc[16:20].decode("latin-1").strip()


def unless_srgb(primaries: int, transfer: int) -> tuple[int, int] | None:
    """H.273 code points, or None for those that are unspecified or that viewers show as sRGB."""
    return None if primaries in (1, 2) and transfer in (1, 2, 6, 13) else (primaries, transfer)


def is_linear(picture: Picture) -> bool:
    """Whether its file declares linear light. A grey PFM is more often a map of depths."""
    metadata = picture.metadata
    if metadata.cicp:
        return metadata.cicp[1] == LINEAR
    if metadata.icc and (shown := _shown(metadata.icc)) is not None:
        return bool(np.abs(shown[0, :2, 1] - 255 * to_curve(_PROBES[0, :2, 1] / 255)).max() < 8)
    if metadata.gamma:
        return abs(metadata.gamma - 1) < 0.1
    by_format = metadata.format and metadata.format.linear and not (metadata.format is PFM and picture.channels == 1)
    return bool(by_format) and picture.pixels.dtype.kind == "f"


def in_srgb(picture: Picture) -> Picture | None:
    """The same colours without a profile or linear light. None if that changes no number, or cannot be done."""
    metadata, colours = picture.metadata, picture.colours
    if metadata.icc and not metadata.cicp:
        shown = _shown(metadata.icc)
        if shown is None or (colours.shape[2] == 1) != (profile_space(metadata.icc) == "GRAY"):
            return None
        if np.abs(shown - _PROBES[..., : colours.shape[2]].astype(int)).max() <= 1:
            return None
        colours = _through_profile(colours, metadata.icc)[..., : colours.shape[2]]
    elif is_linear(picture):
        colours = from_float(to_curve(to_float(colours)), colours.dtype)
    else:
        return None
    pixels = colours if picture.alpha is None else np.dstack([colours, picture.alpha])
    cicp = metadata.cicp and unless_srgb(metadata.cicp[0], SRGB)
    return replace(picture, pixels=pixels, metadata=replace(metadata, icc=None, gamma=None, cicp=cicp))


@lru_cache(maxsize=8)
def _shown(icc: bytes) -> NDArray[np.uint8] | None:
    """A few colours of a profile, in sRGB. None for one that is damaged, or of neither grey nor RGB."""
    import imagecodecs

    with suppress(imagecodecs.CmsError, KeyError, ValueError):
        return _through_profile(_PROBES[..., : {"GRAY": 1, "RGB": 3}[profile_space(icc)]], icc)
    return None


def _through_profile(colours: NDArray[Any], icc: bytes) -> NDArray[Any]:
    import imagecodecs

    samples, space = (colours[..., 0], "gray") if colours.shape[2] == 1 else (colours, "rgb")
    srgb = imagecodecs.cms_profile("srgb")
    return imagecodecs.cms_transform(np.ascontiguousarray(samples), icc, srgb, colorspace=space, outcolorspace="rgb")


def grey_if_neutral(picture: Picture) -> Picture:
    """For the colours out of a palette, which has no other way to say that it is grey."""
    pixels, icc = picture.pixels, picture.metadata.icc
    if (icc and profile_space(icc) == "RGB") or any((pixels[..., 0] != pixels[..., c]).any() for c in (1, 2)):
        return picture
    return replace(picture, pixels=pixels[..., 0] if picture.channels == 3 else pixels[..., ::3])


def from_cmyk(picture: Picture) -> Picture:
    """Four inks, and perhaps alpha after them, as RGB: the networks know no other colours."""
    import imagecodecs

    inks, metadata = np.ascontiguousarray(picture.pixels[..., :4]), picture.metadata
    rgb, srgb, how = None, None, "RGB without a colour profile, so colours are approximate"
    if metadata.icc and profile_space(metadata.icc) == "CMYK" and inks.dtype.kind == "u":
        with suppress(imagecodecs.CmsError):
            target = imagecodecs.cms_profile("srgb")
            rgb = imagecodecs.cms_transform(inks, metadata.icc, target, colorspace="cmyk", outcolorspace="rgb")
            srgb, how = target, "sRGB through its colour profile"
    rgb = _subtracted(inks) if rgb is None else rgb
    losses = (*metadata.losses, f"CMYK was converted to {how}")
    return Picture(np.dstack([rgb, picture.pixels[..., 4:]]), replace(metadata, icc=srgb, losses=losses), picture.bands)


def _subtracted(inks: NDArray[Any]) -> NDArray[Any]:
    if inks.dtype.kind == "f":
        return (1 - inks[..., :3]) * (1 - inks[..., 3:])
    peak = np.iinfo(inks.dtype).max
    light = np.multiply(peak - inks[..., :3], peak - inks[..., 3:], dtype=f"u{2 * inks.itemsize}")
    light += peak // 2
    light //= peak
    return light.astype(inks.dtype)
