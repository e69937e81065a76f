"""FFmpeg's codecs report a failed allocation as invalid data, or as no reason at all. This tells them apart."""

import numpy as np

_BYTES, _BYTES_PER_PIXEL = 32 << 20, 64
"""More than any one allocation of a codec, or the stack of its next thread."""


def check_memory(pixels: int) -> None:
    """Raise MemoryError if there is too little left for frames of this many pixels.

    Call it as soon as a codec has failed, before anything is freed.
    """
    np.empty(_BYTES + _BYTES_PER_PIXEL * pixels, np.uint8)  # it is never touched, so it costs only addresses
