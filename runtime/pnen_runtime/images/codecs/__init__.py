"""One module or package for each format, with two functions.

`decode(file, max_pixels)` checks the header and returns a Picture that its orientation tag has not yet turned.
`encode(picture, quality)` takes a picture that `fitting.fit` has prepared, and returns `Encoded`.

A format that other files embed also has `check(data, max_pixels)`, which applies the limits without decoding.

Where a file can hold several pictures, `decode` returns `Frames` for it, and `Writer(file, frames, quality)` writes
one: `add(picture)` returns notes of losses, and `finish()` completes the file.
"""

import logging
from fractions import Fraction

Encoded = tuple[bytes, list[str]]
"""A file, and notes of any losses beyond those that the table of formats foresees."""

# They log remarks on harmless quirks, which Python prints when a logger has no handler at all.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def whole_ratio(aspect: tuple[float, float]) -> tuple[int, int]:
    """The shape of a pixel as two numbers that fit in 16 bits."""
    ratio = Fraction(min(aspect) / max(aspect)).limit_denominator(0xFFFF)
    small, large = max(ratio.numerator, 1), ratio.denominator
    return (small, large) if aspect[0] < aspect[1] else (large, small)
