"""PNGs that are compressed in strips, read by pypng, which shares no code with libpng and checks every checksum."""

from unittest.mock import patch

import numpy as np
import png
from hypothesis import given
from hypothesis import strategies as st

from pnen_runtime.images.codecs.png import encode, strips
from pnen_runtime.images.picture import Picture


@given(
    st.tuples(st.integers(1, 30), st.integers(1, 30), st.integers(1, 4)),
    st.sampled_from([np.uint8, np.uint16]),
    st.sampled_from([3, 256, 65536]),  # few levels make Paeth's guesses tie
    st.integers(1, 500),
)
def test_strips_of_any_size_join_into_the_picture(shape, dtype, levels, strip_bytes):
    pixels = np.random.default_rng(0).integers(levels, size=shape).astype(dtype)[::-1]
    files = []
    for cores in (1, 3):
        with patch.object(strips, "STRIP_BYTES", strip_bytes), patch.object(strips, "usable_cores", cores.__int__):
            files.append(encode(Picture(pixels if shape[2] > 1 else pixels[..., 0]), None)[0])
    rows = png.Reader(bytes=files[0]).read()[2]
    assert np.array_equal(np.reshape(list(map(list, rows)), shape), pixels) and files[0] == files[1]
