"""What differs between the releases of PyAV that we run on."""

from fractions import Fraction
from typing import Any

import av

RAW_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
"""Keywords for `av.open`, so that a tag's bytes that are no UTF-8 come as surrogates. From 19 on they always do."""


def fraction(ratio: Any) -> Fraction | None:
    """PyAV 18 gives a Fraction, or None for an unknown ratio. 19 gives a type of its own, which is then false."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else None
