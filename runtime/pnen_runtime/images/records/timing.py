"""The times of an animation's frames, in the units of another format."""

import math
from fractions import Fraction

_HALF = Fraction(1, 2)


class Clock:
    """Rounds the moment at which each frame ends, and not its length, so that the errors do not add up."""

    def __init__(self, ticks_a_second: int) -> None:
        self._rate, self._now = ticks_a_second, Fraction(0)

    def advance(self, seconds: Fraction | None) -> int:
        start, self._now = self._now, self._now + (seconds or 0) * self._rate
        return math.floor(self._now + _HALF) - math.floor(start + _HALF)  # `round` takes halves both ways
