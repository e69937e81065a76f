"""Finding the range of pixels that a network takes and gives, by what it makes of a photo."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic
from pnen_training.data.noise import gaussian

Range = tuple[float, float]
Ranges = tuple[Range, Range]
"""Black and white at the input, and at the output."""

UNIT: Range = (0, 1)
SIGNED: Range = (-1, 1)
USUAL = (UNIT, (0, 255), SIGNED)
SIGMAS = (15, 35)
"""A network that does not enlarge is tried on this much noise."""
GAIN_DB, SIGNED_GAIN_DB = 0.5, 2.0
"""A network restores the photo if it does this much better than doing nothing."""
ALIKE_DB, FAR_DB = 18.0, 10.0
"""A result is like the photo from the first on, and a score is far ahead of another by the second."""
MOSTLY, RELATED = 0.9, 0.3
WILD = 8.0
"""No picture has most of its values beyond this."""


def find_ranges(
    run: Callable[[NDArray[np.float32]], NDArray[np.float32]], photo: NDArray[np.float32], scale: int, name: str
) -> tuple[Ranges, str | None]:
    """The ranges, and the evidence unless they are from 0 to 1. `photo` has the size of the network's result."""
    size, rng = (photo.shape[0] // scale, photo.shape[1] // scale), np.random.default_rng(0)
    images = [bicubic(photo, *size)] if scale > 1 else [gaussian(photo, sigma, rng) for sigma in SIGMAS]
    nothing = [psnr(bicubic(image, *photo.shape[:2]).clip(0, 1), photo) for image in images]

    def results(low: float, high: float) -> list[NDArray[np.float32]]:
        return [np.nan_to_num(run(image * np.float32(high - low) + np.float32(low))) for image in images]

    def scores(found: list[NDArray[np.float32]], low: float, high: float) -> tuple[float, float]:
        """The PSNR on the first image, and the best gain over doing nothing."""
        each = [psnr(((result - low) / (high - low)).clip(0, 1), photo) for result in found]
        return each[0], max(score - floor for score, floor in zip(each, nothing, strict=True))

    given = {UNIT: results(*UNIT)}
    own, own_gain = scores(given[UNIT], *UNIT)
    if own_gain >= GAIN_DB:
        return (UNIT, UNIT), None
    given |= {takes: results(*takes) for takes in USUAL[1:]}
    scored = {(takes, gives): scores(given[takes], *gives) for takes, gives in product(USUAL, USUAL)}
    (takes, gives), (best, gain) = max(scored.items(), key=lambda item: item[1][0])

    # A residual network passes on a magnified image nearly unchanged, and from −1 to 1 a filter has half its strength.
    # So doing less harm than from 0 to 1 is no evidence, unless that gave no picture or the two ends differ.
    no_picture = np.mean((given[UNIT][0] <= 0) | (given[UNIT][0] >= 1)) > MOSTLY
    only_picture = (no_picture or takes != gives) and best >= max(ALIKE_DB, own + FAR_DB)
    restores = gain >= GAIN_DB and best >= own + GAIN_DB
    evidence = (
        f"{name} scores {best:.1f} dB on a photo if it takes pixels from {takes[0]} to {takes[1]} and gives them from "
        f"{gives[0]} to {gives[1]}, and {own:.1f} dB from 0 to 1"
    )
    flags = f"--range {takes[0]} {takes[1]}" + f" --output-range {gives[0]} {gives[1]}" * (takes != gives)
    if only_picture or (restores and takes != SIGNED):
        return (takes, gives), f"{evidence}, so it runs as with {flags}"
    unrelated = abs(_correlation(given[UNIT][0].clip(0, 1), photo)) < RELATED
    if (restores and gain >= SIGNED_GAIN_DB) or (unrelated and best >= max(ALIKE_DB, own + FAR_DB)):
        raise PnenError(f"{evidence}, which leaves its range in doubt: export it with {flags}, or with --range 0 1")
    if (typical := float(np.median(np.abs(given[UNIT][0])))) > WILD:
        raise PnenError(
            f"{name} gives values around {typical:.3g} for a photo from 0 to 1, and no picture in another usual range: "
            "export it with its --range, and --output-range if that differs"
        )
    return (UNIT, UNIT), None


def _correlation(first: NDArray[np.float32], second: NDArray[np.float32]) -> float:
    """Of each channel's deviations from its own mean. It is 0 for a flat picture."""
    first, second = (x - x.mean((0, 1)) for x in (first, second))
    return float((first * second).mean() / (first.std() * second.std() + 1e-6))
