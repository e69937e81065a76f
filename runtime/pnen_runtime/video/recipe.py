"""What decides the result of a clip, beside the clip and the model."""

import math
from dataclasses import dataclass

from ..images.limits import MAX_PIXELS


@dataclass(frozen=True)
class Recipe:
    quality: int | None = None
    fast: bool = False
    """Encode quickly, into a larger file."""
    fine: bool = False
    """The model restores, so without a quality the encoder must keep slight changes."""
    max_pixels: int = MAX_PIXELS
    width: int | None = None
    """To which the result is resized, as it is shown."""
    compare: bool = False
    """Each frame stands left of its result."""
    start: float = 0
    duration: float = math.inf
    """In seconds."""
    warm_up: int = 0
    """The frames that a model with memory is run on before a part."""
    identity: str | None = None
    """Text that differs wherever the model's results would. Without it no work is kept after a stop."""
