"""What is refused from a file's header, before any pixel is decoded.

Together these keep the cost of a file in proportion to the caller's pixel limit and to the file's own length.
"""

from ..errors import PnenError

MAX_PIXELS = 500_000_000
"""Above the 400 megapixels of pixel-shift cameras."""
MAX_RESULT_PIXELS = 1_000_000_000
"""Above a photo of 61 megapixels, enlarged four times."""
MAX_BANDS = 1024
"""Imaging spectrometers have a few hundred."""
MAX_UNPACKED_METADATA = 16 << 20
"""The bytes that a file's compressed metadata may grow to."""

_PIXELS_A_BYTE = 20_000
"""About what blank pages of a fine scan come to. Recordings of a nearly still screen stay below it."""
_ANY_SIDE = 1 << 17


class TooManyPixels(PnenError):
    """The image is past the caller's limit."""

    def __init__(self, message: str, needs: int = 0) -> None:
        super().__init__(message)
        self._needs = needs

    @property
    def needs(self) -> int:
        """The least limit at which the check that failed would have passed."""
        return self._needs or getattr(self.__cause__, "needs", 0)


def check_header(width: int, height: int, max_pixels: int, count: int = 1, parts: str = "frames") -> None:
    if count > 1:
        raise PnenError(f"it has {count} {parts}, which are not processed in this kind of file; split it first")
    if width < 1 or height < 1:
        raise PnenError(f"its header gives a size of {width}×{height} pixels")
    if width * height > max_pixels:
        raise TooManyPixels(f"{width}×{height} is past the limit of {max_pixels:,} pixels", width * height)
    if max(width, height) > (longest := max(max_pixels // 256, _ANY_SIDE)):  # a network pads a thin picture
        raise TooManyPixels(
            f"{width}×{height} is past the limit of {longest:,} pixels a side", 256 * max(width, height)
        )


def check_bands(width: int, height: int, bands: int, max_pixels: int) -> None:
    """A picture may have as many samples as the largest one with colour and alpha."""
    if bands > MAX_BANDS:
        raise PnenError(f"its {bands:,} bands are past the limit of {MAX_BANDS:,}")
    if width * height * bands > 4 * max_pixels:
        words = f"{width}×{height} in {bands} bands is past the limit of {4 * max_pixels:,} samples"
        raise TooManyPixels(words, -(-width * height * bands // 4))


def check_packing(pixels: int, file_bytes: int, max_pixels: int, parts: str) -> None:
    """For the frames, pages or bands of a file together, since each costs the model a run of its own."""
    if pixels > (limit := max(_PIXELS_A_BYTE * file_bytes, max_pixels // 64)):
        raise TooManyPixels(
            f"its {parts} come to {pixels:,} pixels, past the limit of {limit:,} for a file of {file_bytes:,} bytes",
            64 * pixels,
        )


def check_parts(count: int, parts: str, samples: int, *, spare: int, each: int) -> None:
    """A decoder pays for every tile and the like. It is given `spare` of them, and one more for `each` samples."""
    if count > (limit := spare + samples // each):
        raise PnenError(f"it is cut into {count:,} {parts}, past the limit of {limit:,} for a picture of its size")


def result_limit(max_pixels: int) -> int:
    return max(max_pixels, MAX_RESULT_PIXELS)


def limit_before_enlarging(max_pixels: int, scale: int) -> int:
    """The pixel limit for a picture that is to grow `scale` times as wide."""
    return min(max_pixels, result_limit(max_pixels) // scale**2)
