"""What the service refuses. Each default is above what people bring."""

from dataclasses import dataclass

MIB = 1 << 20
MOST_IN_A_CHAIN = 4
JSON_BYTES = 64 * MIB
"""As Python objects, numbers take many times the room of their text."""
JSON_NUMBERS = 4_000_000
"""In a reply."""


@dataclass(frozen=True)
class Limits:
    body: int = 512 * MIB
    pixels: int = 250_000_000
    """Of all the frames of a file together. Phones take up to 200 megapixels."""
    queue: int = 128
    """The requests that are accepted and not yet answered."""
    seconds: float = 600
    """From a request's headers to the last byte of its reply."""
    silence: float = 30
    """The seconds for which a body, on its way in or out, may stand still."""

    @property
    def result_pixels(self) -> int:
        return 2 * self.pixels

    @property
    def held_bytes(self) -> int:
        """Of the bodies and replies in the queue together."""
        return 2 * self.body
