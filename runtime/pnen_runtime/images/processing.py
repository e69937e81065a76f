"""A picture through a model that knows only tones in [0, 1]: scaled to them and back, around what is no tone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..pixels.conversion import from_float, to_float
from ..tiles import continued
from .colour import is_linear
from .picture import Picture
from .quality import mean_square_change
from .quantiser import within_steps
from .tones.levels import ToneSample, find_gaps, no_data_of, stored_colours, usable_samples
from .tones.light import to_curve, to_light
from .tones.ranges import Range, checked_range, find_range, shared_range, type_range
from .tones.samples import top_of

Model = Callable[[NDArray[Any]], NDArray[Any]]
"""An engine, or any function of an array. An engine's `tasks` say what its result needs when it is saved."""

SMOOTHING = {"l0", "wmf", "sd"}


def process_image(picture: Picture, model: Model, *, range: tuple[float, float] | None = None) -> Picture:
    """`picture.with_pixels(model(picture.pixels))`, for samples of any range, with gaps and with highlights.

    `range` is the lowest and highest tone as the file stores them. Notices are reported when the result is written.
    """
    return process_in_range(picture, model, checked_range(*range) if range else range_of(picture))


def range_of(picture: Picture) -> Range:
    return shared_range(map(find_range, _parts(picture)))


def process_in_range(picture: Picture, model: Model, tones: Range) -> Picture:
    results = [_processed(part, model, tones) for part in _parts(picture)]
    if len(results) > 1:
        result = replace(results[0], bands=np.dstack([band.pixels for band in results[1:]]))
    elif (result := results[0]).bands is not None:
        result = result.noting("its further bands are neither colour nor alpha, and passed by the model")
    tasks = tuple(getattr(model, "tasks", ()))
    if result.size == picture.size and result.pixels.dtype.kind == "u" and not SMOOTHING.intersection(tasks):
        change = mean_square_change(picture.pixels, result.pixels)
        result = replace(result, metadata=replace(result.metadata, change=change))
    if tasks == ("dejpeg",):
        result = within_steps(picture, result)
    return result.noting(*tones.notices, *(loss for band in results[1:] for loss in band.metadata.losses))


def is_plain(picture: Picture, tones: Range) -> bool:
    """Whether its samples can go to a model as they are."""
    whole, pixels = type_range(picture), picture.pixels
    if (tones.low, tones.high) != (whole.low, whole.high) or picture.metadata.no_data is not None or is_linear(picture):
        return False
    return pixels.dtype.kind == "u" or (picture.metadata.stored is None and _is_near_nominal(pixels))


def nominal_colours(picture: Picture, tones: Range | None = None) -> tuple[NDArray[np.float32], tuple[str, ...]]:
    """The colours as a model is given them, H×W×1 or H×W×3 near [0, 1], and notices of what that took."""
    tones = tones or find_range(picture)
    prepared = _Prepared.of(picture, tones)
    return prepared.values, (*tones.findings, *(f"{what} were filled in from around them" for what in prepared.kinds))


@dataclass(frozen=True)
class _Prepared:
    values: NDArray[np.float32]
    passing: NDArray[np.bool_] | None
    """The samples that are no tones. In `values`, their surroundings continue over them."""
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, picture: Picture, tones: Range) -> "_Prepared":
        values, gaps = tones.nominal(picture), find_gaps(picture)
        values = to_curve(values) if is_linear(picture) else values
        passing, kinds = gaps, [] if gaps is None else [f"{np.count_nonzero(gaps):,} NaN or no-data samples"]
        if not _is_near_nominal(values):
            noise = ToneSample.of(values, usable_samples(picture, gaps)).noise
            far = np.abs(values - 0.5) > 0.5 + min(max(6 * noise, 0.5), 1.5)  # noise is for the model to remove
            if gaps is not None:
                far &= ~gaps
            if far.any():
                passing = far if gaps is None else far | gaps
                kinds.append(f"{np.count_nonzero(far):,} samples far outside the range of {tones}")
        if passing is not None:
            _fill(values, passing, usable_samples(picture, passing))
        return cls(values, passing, tuple(kinds))


def _is_near_nominal(values: NDArray[Any]) -> bool:
    return bool(-0.5 <= values.min() <= values.max() <= 1.5)


def _fill(values: NDArray[np.float32], holes: NDArray[np.bool_], known: Any) -> None:
    values[holes] = 0.5
    for channel in range(values.shape[2]):
        plane = values[..., channel]
        np.copyto(plane, continued(plane, known[..., channel]), where=holes[..., channel])


def _parts(picture: Picture) -> list[Picture]:
    """The pictures that a model takes one by one."""
    if picture.bands is None or not picture.metadata.spectral:
        return [picture]
    bands = (Picture(band, replace(picture.metadata, inverted=False)) for band in picture.bands.transpose(2, 0, 1))
    return [replace(picture, bands=None), *bands]


def _processed(picture: Picture, model: Model, tones: Range) -> Picture:
    whole, pixels = type_range(picture), picture.pixels
    scaled = (tones.low, tones.high) != (whole.low, whole.high)
    if is_plain(picture, tones):
        return picture.with_pixels(model(pixels))
    prepared, alpha = _Prepared.of(picture, tones), picture.alpha
    if alpha is None:
        output = model(prepared.values)
    else:
        shares = np.nan_to_num(to_float(alpha), posinf=0, neginf=0)
        opaque = max(float(shares.max()), 1)  # floats may count alpha to 255 too
        output = model(np.dstack([prepared.values, shares / opaque]))
    passing, kinds = prepared.passing, prepared.kinds
    del prepared  # as large as the output
    result = _restored(picture, output[..., : picture.colours.shape[2]], tones, passing)
    if alpha is not None:
        if len(output) != len(alpha):
            alpha = from_float(output[..., -1:] * np.float32(opaque), alpha.dtype)
        result = np.dstack([result, alpha])
    done = picture.with_pixels(result if pixels.ndim == 3 else result[..., 0])
    if scaled or picture.metadata.range:
        done = replace(done, metadata=replace(done.metadata, range=(tones.low, tones.high)))
    return done.noting(*(f"{what} passed through unchanged" for what in kinds))


def _restored(
    picture: Picture, output: NDArray[np.float32], tones: Range, passing: NDArray[np.bool_] | None
) -> NDArray[Any]:
    """The model's colours as samples of the picture's kind."""
    (black, white), before = tones.ends(picture), stored_colours(picture)
    output = to_light(output) if is_linear(picture) else output
    values, no_data = output * np.float32(white - black), no_data_of(picture)
    values += black
    if np.dtype(picture.metadata.stored or before.dtype).kind != "f":
        where: Any = True if (usable := usable_samples(picture, passing)) is None else usable
        lowest = min(black, white, float(before.min(where=where, initial=np.nanmax(before))))
        highest = max(black, white, float(before.max(where=where, initial=np.nanmin(before))))
        if before.dtype.kind == "u":
            lowest, highest = max(lowest, 0), min(highest, top_of(before.dtype))
        np.round(values.clip(lowest, highest, out=values), out=values)
        if no_data is not None:  # a tone must not turn into a gap
            values[values == no_data] += 1 if no_data < highest else -1
    result = values.astype(before.dtype, copy=False)
    if picture.metadata.inverted:
        result = top_of(result.dtype) - result
    if passing is not None:
        (height, width, channels), scale = before.shape, len(result) // len(before)
        result = np.ascontiguousarray(result)
        blocks = result.reshape(height, scale, width, scale, channels)
        np.copyto(blocks, picture.colours[:, None, :, None], where=passing[:, None, :, None])
    return result
