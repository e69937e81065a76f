"""Which samples of a picture are black and white. The models know only [0, 1]."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formats import JXL
from ..picture import Metadata, Picture
from .levels import VARIED, ToneSample, find_gaps, stored_colours, stretch_of, usable_samples
from .light import LINEAR
from .samples import top_of

_SENSOR_PEAKS = (255, 1023, 4095, 16383)
_USUAL = ((-1, 1), *((0, peak) for peak in _SENSOR_PEAKS), (0, 65535), (-32768, 32767))
_FAINT = 1 / 16
"""A picture that covers less of its range than this looks flat to a model."""


@dataclass(frozen=True)
class Range:
    """The lowest and highest tone, as the file stores them."""

    low: float
    high: float
    guessed: bool = False
    remark: str | None = None
    blank: bool = field(default=False, compare=False)
    """It is that of a picture of one tone, which says nothing about others."""
    advice: str = ""
    """What a user of `pnen-infer` can do about the remark."""

    @property
    def findings(self) -> tuple[str, ...]:
        """What there is to say of the picture, whatever it is read for."""
        guess = f"its samples were taken to run from {self} and scaled"
        return tuple(finding for finding in (self.remark, self.guessed and guess) if finding)

    @property
    def notices(self) -> tuple[str, ...]:
        """The findings, for a picture that a model processes."""
        notices = list(self.findings)
        if self.remark:
            notices[0] += self.advice
        if self.guessed:
            notices[-1] += " for the model and back; --range overrides that"
        return tuple(notices)

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"

    def ends(self, picture: Picture) -> tuple[float, float]:
        """Black and white in `stored_colours`."""
        low, high = self.low * stretch_of(picture), self.high * stretch_of(picture)
        return (high, low) if picture.metadata.inverted else (low, high)

    def nominal(self, picture: Picture) -> NDArray[np.float32]:
        """A new array of the picture's colours, in which black is 0 and white is 1."""
        black, white = self.ends(picture)
        with np.errstate(over="ignore"):
            values = np.subtract(stored_colours(picture), black, dtype=np.float32)
            values /= white - black
        return values


def type_range(picture: Picture) -> Range:
    return Range(0, picture.metadata.peak or top_of(picture.pixels.dtype))


def checked_range(low: float, high: float) -> Range:
    if not (-1e30 < low < high < 1e30 and np.float32(low) < np.float32(high)):
        raise ValueError(f"expected a range of two finite numbers, the lower first, got {low:g} and {high:g}")
    return Range(low, high)


def find_range(picture: Picture) -> Range:
    """The range that the file declares; else that of its type, unless the samples plainly do not fit it."""
    metadata, whole = picture.metadata, type_range(picture)
    if picture.pixels.dtype == np.uint8 and not metadata.range:
        return whole
    colours, usable = stored_colours(picture), usable_samples(picture, find_gaps(picture))
    sample, remark = ToneSample.of(colours, usable), None
    if not sample.levels.size:
        return Range(*metadata.range) if metadata.range else replace(whole, blank=True)
    levels = sample.levels / stretch_of(picture)
    if metadata.range and metadata.range != (0, 65535):  # the type's own limits say nothing
        declared = Range(*metadata.range)
        slack = (declared.high - declared.low) / 2
        if np.mean((declared.low - slack <= levels) & (levels <= declared.high + slack)) > 2 / 3:
            return _checked_for_contrast(declared, levels)
        remark = f"its samples lie outside the range that it declares, {declared}, which was ignored"
    has_profile = metadata.icc or metadata.gamma or b"sRGB" in dict(metadata.native.get("chunks", ()))
    if colours.dtype.kind == "f":
        low, high = _float_range(sample, integers=np.dtype(metadata.stored or "f4").kind != "f")
        if metadata.icc and (low, high) not in _USUAL:
            low, high = 0, 1
    elif colours.dtype == np.uint8 or metadata.peak or has_profile or _names_colours(metadata):
        low, high = whole.low, whole.high  # a depth or a colour space says what white is
    else:
        low, high = 0, _sensor_peak(colours, usable)
    found = Range(low, high, (low, high) != (whole.low, whole.high), remark, blank=colours.min() == colours.max())
    return found if remark else _checked_for_contrast(found, levels)


def _names_colours(metadata: Metadata) -> bool:
    """Some encoders of JPEG XL call any deep samples linear."""
    return metadata.cicp is not None and (metadata.format, metadata.cicp) != (JXL, (1, LINEAR))


def shared_range(ranges: Iterable[Range]) -> Range:
    """One range for pictures that belong together, so that a dark one is not treated more gently than the rest."""
    ranges = list(ranges)
    ranges = [each for each in ranges if not each.blank] or ranges
    low, high = min(each.low for each in ranges), max(each.high for each in ranges)
    widest = [each for each in ranges if (each.low, each.high) == (low, high)]
    return min(widest, key=lambda each: (each.guessed, bool(each.remark)), default=Range(low, high, guessed=True))


def _checked_for_contrast(found: Range, levels: NDArray[np.float64]) -> Range:
    low, high = np.quantile(levels, [0.01, 0.99])
    if high - low < _FAINT * (found.high - found.low) and len(np.unique(levels)) >= 4 * VARIED:
        remark = f"its tones, {low:.6g} to {high:.6g}, are faint in a range of {found}"
        return replace(found, remark=remark, advice="; --range sets a narrower one")
    return found


def _sensor_peak(colours: NDArray[Any], usable: NDArray[np.bool_] | None) -> int:
    """The white of a sensor with fewer than 16 bits. What lies above it must be far off, and rare or a marker."""
    where = True if usable is None else usable
    marked = colours == 65535
    if np.count_nonzero((colours > _SENSOR_PEAKS[-1]) & ~marked & where) > colours.size / 100:
        return 65535
    counts = np.zeros(65536, np.int64)
    for top in range(0, len(colours), 256):  # bincount takes eight bytes a sample
        rows = colours[top : top + 256]
        counts += np.bincount(rows.ravel() if usable is None else rows[usable[top : top + 256]], minlength=65536)
    values = np.flatnonzero(counts)
    if not (values % 257).any() or not (values % 256).any():  # eight bits that were stretched, or a mask
        return 65535
    for peak in _SENSOR_PEAKS:
        within, near, far = np.split(counts, [peak + 1, 2 * peak + 1])
        is_picture = np.count_nonzero(within) >= VARIED
        rare = np.count_nonzero(near) < VARIED and near.sum() + far[:-1].sum() <= within.sum() / 100
        if not (near.any() or far.any()) or (is_picture and rare):
            return peak
    return 65535


def _float_range(sample: ToneSample, integers: bool) -> tuple[float, float]:
    levels = sample.levels[sample.levels != 0]  # a black surround says nothing
    if not levels.size:
        return 0, 1
    low, high = map(float, np.quantile(levels, [0.01, 0.99]))
    blur = 1.5 * sample.noise
    signed = np.mean((levels < -0.25 - min(blur, 0.5)) & (levels > -1.5)) > 0.02
    if not integers and not signed and np.mean(np.abs(levels) <= 1.25) > 2 / 3:  # the others are highlights
        reach = float(np.abs(levels[np.abs(levels) <= 1.5]).max())
        return (min(low, 0), max(high, 0)) if reach < _FAINT and high - low > 1e-20 else (0, 1)
    holding = [(a, b) for a, b in _USUAL if a - (slack := 0.03 * (b - a) + blur) <= low and high <= b + slack]
    for a, b in holding:
        if high - min(low, 0 if b == 255 else low) >= _FAINT * (b - a):
            return a, b
    if high - low > 1e-6 * max(high, -low):
        return low, high
    return holding[0] if holding else (min(low, 0), max(high, 0))
