from unittest import mock

import av
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pnen_runtime.video import yuv
from pnen_runtime.video.frames import Packer, Unpacker


def blank(width, height, matrix, levels):
    frame = av.VideoFrame.from_ndarray(np.zeros((height * 3 // 2, width), np.uint8), "yuv420p")
    frame.colorspace, frame.color_range = matrix, levels
    return frame


@settings(max_examples=60)
@given(st.integers(1, 40), st.integers(1, 9), st.sampled_from([1, 5, 6, 9]), st.sampled_from([0, 1, 2]))
def test_our_loops_and_swscale_agree_both_ways(columns, rows, matrix, levels):
    y, x = np.mgrid[: 2 * rows, : 2 * columns]
    pixels = np.dstack([200 - x - y, 60 + 2 * y, 40 + x]).astype(np.uint8)

    def packed():
        return Packer("yuv420p", matrix, levels)(pixels, blank(2 * columns, 2 * rows, matrix, levels))

    frame = packed()
    assert yuv.is_known(frame.format.name, matrix, frame.height, 1)
    ours = Unpacker(frame)(frame).astype(int)
    assert_allclose(ours, pixels, atol=3)
    if min(columns, rows) >= 4:  # swscale's filters do not fit into less
        with mock.patch.object(yuv, "is_known", lambda *_: False):
            assert_allclose(packed().to_ndarray(), frame.to_ndarray().astype(int), atol=1)
            assert_allclose(
                Unpacker(frame)(frame), ours, atol=2
            )  # its chroma is bicubic, and centred in a frame like this
