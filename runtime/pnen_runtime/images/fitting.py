"""Reducing a picture to what a format holds, with a note of each loss."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..pixels.conversion import from_float, to_float, with_channels
from .colour import in_srgb, is_linear, profile_space
from .formats import HEIC, J2K, JXL, PFM, PNG, TIFF, Format
from .picture import Picture
from .records import exif, xmp
from .tones.light import SRGB
from .tones.ranges import Range, type_range

_BAND_PIXELS = 1 << 20


def fit(picture: Picture, target: Format) -> Picture:
    """The picture as `target`'s encoder takes it. What that cost is added to `metadata.losses`."""
    picture = _fit_colours(picture, target)
    old, losses = picture.metadata, list(picture.metadata.losses)
    own = target.is_kin(old.format)
    pixels, retoned = _fit_pixels(picture, target, losses)
    fitted = Picture(pixels)
    space = "GRAY" if fitted.channels < 3 else "RGB"

    def kept(value: Any, fits: bool, what: str) -> Any:
        if value and not fits:
            losses.append(f"{target.name} cannot hold {what}, which was left out")
        return value if fits else None

    block = exif.validated(old.exif) if old.exif else None
    block, packet = block and exif.refreshed(block, *fitted.size), old.xmp and xmp.refreshed(old.xmp, old.scale)
    icc = kept(old.icc, target.icc, "the colour profile")
    low, high = target.dpi
    for what in old.bound:
        kept(what, own and target is not J2K, what)
    has_bands = kept(picture.bands is not None, target.bands and not retoned, "its further bands")
    metadata = replace(
        replace(old, range=None, peak=None, stored=None, inverted=False, no_data=None) if retoned else old,
        dpi=kept(old.dpi, all(low <= value <= high for value in old.dpi or ()), "its resolution or pixel size"),
        aspect=None if old.dpi else kept(old.aspect, target.aspect, "the shape of its pixels"),
        icc=kept(icc, profile_space(icc or b"") == space, f"this colour profile with {space} pixels"),
        cicp=old.cicp if icc else kept(old.cicp, target.cicp, "the wide-gamut or HDR colour space"),
        gamma=kept(old.gamma, target is PNG, "the gamma setting"),
        exif=kept(block, len(block or b"") <= target.exif_bytes, "the EXIF data"),
        xmp=kept(packet, len(packet or b"") <= target.xmp_bytes, "the XMP data"),
        format=target,
        native=old.native if own else {},
        losses=tuple(losses),
    )
    return Picture(pixels, metadata, picture.bands if has_bands else None)


def _fit_colours(picture: Picture, target: Format) -> Picture:
    """In sRGB, where the numbers would lose their meaning in `target`, or linear light its shadows in 8 bits."""
    old, floats = picture.metadata, picture.pixels.dtype.kind == "f"
    if old.range or old.no_data is not None or PFM in (old.format, target) or (floats and target is TIFF):
        return picture  # measurements keep their numbers
    by_format = floats and target is JXL and not old.icc
    held = target.cicp if old.cicp else target.icc if old.icc else by_format or (old.gamma and target is PNG)
    if held and not (picture.pixels.itemsize > 1 and target.depth == 8 and is_linear(picture)):
        return picture
    if (converted := in_srgb(picture)) is None:
        return picture
    if floats and target is JXL:  # which takes floats without a label for linear
        converted = replace(converted, metadata=replace(converted.metadata, cicp=(1, SRGB)))
    what = "linear light" if is_linear(picture) else "the colour profile"
    return converted.noting(f"{target.name} cannot hold {what}, so the colours were converted to sRGB")


def _fit_pixels(picture: Picture, target: Format, losses: list[str]) -> tuple[NDArray[Any], bool]:
    """Also tells whether the numbers have changed their meaning."""
    pixels, metadata = np.atleast_3d(picture.pixels), picture.metadata
    floats, whole = pixels.dtype.kind == "f", type_range(picture)
    dtype = plain = np.dtype(np.float32) if floats else pixels.dtype.newbyteorder("=")
    integers = floats and np.dtype(metadata.stored or dtype).kind != "f"
    if target.floats_only:
        dtype = np.dtype(np.float32)
    elif 8 * dtype.itemsize > target.depth and not (integers and target.is_kin(metadata.format)):
        was = f"{metadata.stored if integers else 'floating-point'} samples were clipped and"
        losses.append(f"{was if floats else '16-bit samples were'} reduced to {target.depth} bits for {target.name}")
        dtype = np.dtype(f"u{target.depth // 8}")
        if floats and np.isnan(pixels.min()):
            losses.append(f"{target.name} holds no NaN, so those samples are black")
    flatten = picture.channels in (2, 4) and not target.alpha
    if flatten:
        losses.append(f"{target.name} holds no alpha, so the picture was laid on white")
    tones = Range(*metadata.range) if metadata.range not in (None, (whole.low, whole.high)) else None
    # A range other than the type's stays only where every number does, and means the same.
    misread = target is HEIC or (target is JXL and floats) or (metadata.inverted and target is not TIFF)
    retoned = flatten or dtype != plain or (tones and misread and not target.is_kin(metadata.format))
    if retoned and tones:
        losses.append(f"its range of {tones} was stretched to the whole range of {target.name}")
    if retoned or dtype != pixels.dtype:
        pixels = _converted(Picture(pixels, metadata), tones if retoned else None, dtype, flatten)
    if pixels.shape[2] == 3 and not target.colour:
        losses.append(f"{target.name} holds no colour, so the picture was made grey")
        pixels = with_channels(pixels, 1)
    channels = pixels.shape[2]
    if (channels == 1 and not target.grey) or (channels == 2 and not target.grey_alpha):
        losses.append(f"{target.name} stores this grey picture as RGB")
        pixels = pixels[..., [0, 0, 0, 1][: channels + 2]]
    # By way of a flat array: along a side of one pixel NumPy allows any stride, and some encoders do not.
    return pixels.ravel().reshape(pixels.shape[: 2 if pixels.shape[2] == 1 else 3]), bool(retoned)


def _converted(picture: Picture, tones: Range | None, dtype: np.dtype[Any], flatten: bool) -> NDArray[Any]:
    """Works in bands, because floats for a whole photo would take several times its memory."""
    height, width, channels = picture.pixels.shape
    output, rows = np.empty((height, width, channels - flatten), dtype), max(1, _BAND_PIXELS // width)
    for top in range(0, height, rows):
        part = replace(picture, pixels=picture.pixels[top : top + rows])
        band = to_float(part.pixels)
        if tones:
            band = np.dstack([tones.nominal(part), band[..., part.colours.shape[2] :].clip(0, 1)])
        if dtype.kind == "u":
            band = np.nan_to_num(band)
        if flatten:
            band = 1 + (band[..., :-1] - 1) * band[..., -1:]
        output[top : top + rows] = from_float(band, dtype)
    return output
