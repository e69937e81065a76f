"""What a JPEG's quantiser says about the picture that was saved: no coefficient was further than half a step away."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..pixels.conversion import LUMA
from .picture import UNCHANGED, Picture

_STEPS_AT_50 = 3688
"""The sum of libjpeg's table for luma, which its other qualities scale."""
_FINEST = 91.5
"""Above this quality, rounding the result to 8 bits and saving it costs more than the model gains."""
_LEAST_CHANGE = 0.8
"""The same holds where the model changes less than this, in grey levels. Flat blocks cost nothing, and do not count."""
_OLDER_DAMAGE = 1.5
"""More change than this beyond the steps, in grey levels, repairs an earlier and coarser save."""
_BAND = 64

_DCT = np.cos(np.pi * np.arange(8)[:, None] * (np.arange(8) + 0.5) / 8) / 2
_DCT[0] /= np.sqrt(2)
_BLOCK_DCT = np.kron(_DCT, _DCT).astype(np.float32)


def quality_of(picture: Picture) -> float | None:
    """On libjpeg's scale. None for a picture that was no JPEG of grey or YCbCr."""
    if not (steps := picture.metadata.native.get("tables", {}).get(0)):
        return None
    scale = sum(steps) / _STEPS_AT_50
    return 100 - 50 * scale if scale <= 1 else 50 / scale


def within_steps(before: Picture, after: Picture) -> Picture:
    """`after`, the work of a model that removes JPEG's damage, held to what the file of `before` allows."""
    if (quality := quality_of(before)) is None or before.pixels.dtype != np.uint8 or after.size != before.size:
        return after
    held = after.pixels.copy()
    old, new = (np.atleast_3d(before.as_stored(pixels)) for pixels in (before.pixels, held))
    half_steps = np.array([step / 2 for step in before.metadata.native["tables"][0]], np.float32)
    height, width = len(old) // 8 * 8, old.shape[1] // 8 * 8
    sums = np.zeros(3)
    for top in range(0, height if width else 0, _BAND):
        band = np.s_[top : min(top + _BAND, height), :width]
        sums += _clip_band(old[band], new[band], half_steps)
    change, beyond = np.sqrt(sums[:2] / max(sums[2], 1))
    if beyond > _OLDER_DAMAGE:
        return after
    if quality <= _FINEST and change >= _LEAST_CHANGE:
        return replace(after, pixels=held)
    kept = replace(before, metadata=replace(before.metadata, change=0, original=before.metadata.native["file"]))
    return kept.noting(f"{UNCHANGED}: at a JPEG quality of {quality:.0f} there is nothing to gain")


def _clip_band(old: NDArray[np.uint8], new: NDArray[np.uint8], half_steps: NDArray[np.float32]) -> tuple[float, ...]:
    """Corrects the luma of `new` in place.

    Returns the energy of its change and of what lay beyond the steps, and the pixels in blocks that are not flat.
    """
    rows, columns = len(old) // 8, old.shape[1] // 8
    change = np.subtract(new, old, dtype=np.float32) @ (LUMA if old.shape[2] == 3 else np.ones(1, np.float32))
    coefficients = change.reshape(rows, 8, columns, 8).swapaxes(1, 2).reshape(-1, 64) @ _BLOCK_DCT.T
    excess = coefficients - coefficients.clip(-half_steps, half_steps)
    correction = (excess @ _BLOCK_DCT).round().reshape(rows, columns, 8, 8).swapaxes(1, 2).reshape(change.shape)
    at = np.nonzero(correction)
    new[at] = (new[at] - correction[at][:, None]).clip(0, 255)
    highest, lowest = (ends(old.reshape(rows, 8, -1), 1).reshape(rows * columns, 8, -1) for ends in (np.max, np.min))
    busy = (highest != lowest[:, :1]).reshape(rows * columns, -1).any(1)
    return float(np.vdot(change, change)), float(np.vdot(excess, excess)), 64 * int(busy.sum())
