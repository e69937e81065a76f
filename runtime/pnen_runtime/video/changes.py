"""What changes in the course of a clip, where the output has one setting for all its frames."""

from collections.abc import Iterator
from fractions import Fraction

import av

from .frames import UNSPECIFIED, Sampling


class Changes:
    """Notices each kind of change once. Those of the matrix or the range are followed, and need none."""

    def __init__(self) -> None:
        self._first: dict[str, object] = {}
        self._noticed: set[str] = set()

    def at(self, frame: av.VideoFrame, pixel_aspect: Fraction | None) -> Iterator[str]:
        for words, value in _settings(frame, pixel_aspect).items():
            if value is not None and self._first.setdefault(words, value) != value and words not in self._noticed:
                self._noticed.add(words)
                yield words.format(at=f"at {frame.time:.1f} s", old=self._first[words], new=value)


def _settings(frame: av.VideoFrame, pixel_aspect: Fraction | None) -> dict[str, object]:
    """Each under the words for its change. None is unknown."""
    shape = ((pixel_aspect or 1) * Fraction(frame.width, frame.height)).limit_denominator(20)
    sampling, colours = Sampling.of(frame.format), (frame.color_primaries, frame.color_trc)
    return {
        "the frames change size {at}, and were scaled to that of the first": (frame.width, frame.height),
        "the aspect ratio changes from {old} to {new} {at}, and every frame is shown at the first": (
            f"{shape.numerator}:{shape.denominator}"
        ),
        "the depth or the colour sampling changes {at}, and every frame has that of the first": sampling,
        "the primaries or the transfer function change {at}, and every frame is labelled as the first": (
            None if UNSPECIFIED in colours else colours
        ),
    }
