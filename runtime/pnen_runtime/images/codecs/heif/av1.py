"""The size that an AV1 stream gives itself (section 5.5 of its specification). libavif decodes that, then scales it."""

_SEQUENCE_HEADER = 1
_UNITS = 64
"""The header comes before the first frame, after at most a few units of other kinds."""


def pixels(stream: memoryview) -> int:
    """0 if there is no header."""
    at, largest = 0, 0
    for _ in range(_UNITS):
        if at >= len(stream):
            break
        flags, length = stream[at], len(stream)
        at += 2 if flags & 4 else 1
        if flags & 2:
            digits = bytes(stream[at : at + 8])
            count = next((index + 1 for index, digit in enumerate(digits) if digit < 128), 8)
            at, length = at + count, sum((digit & 127) << 7 * index for index, digit in enumerate(digits[:count]))
        if flags >> 3 & 15 == _SEQUENCE_HEADER:
            largest = max(largest, _largest_frame(bytes(stream[at : at + min(length, 512)])))
        at += length
    return largest


def _largest_frame(header: bytes) -> int:
    bits, left = int.from_bytes(header), 8 * len(header)

    def take(count: int = 1) -> int:
        nonlocal left
        if (left := left - count) < 0:
            raise ValueError("the file is truncated")
        return bits >> left & (1 << count) - 1

    take(4)  # the profile, and whether it is a still picture
    if take():  # the short form of a still picture
        take(5)
    else:
        delay_bits = 0
        if take():  # timing
            take(64)
            if take():
                take(next(zeros for zeros in range(left + 1) if take()))
            if take():  # a model of the decoder
                delay_bits = take(5) + 1
                take(42)
        has_display_delays = take()
        for _ in range(take(5) + 1):  # the operating points
            take(12)
            take(take(5) > 7)
            if delay_bits and take():
                take(2 * delay_bits + 1)
            if has_display_delays and take():
                take(4)
    width_bits, height_bits = take(4) + 1, take(4) + 1
    return (take(width_bits) + 1) * (take(height_bits) + 1)
