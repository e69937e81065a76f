"""Writes what libpnen's loops over pixels make of seeded samples, as a pickle. arm.py compares two machines."""

import pickle
import sys
from itertools import product

import av
import numpy as np

from pnen_runtime.pixels import planes
from pnen_runtime.video import yuv

random, results = np.random.default_rng(0), {}
assert planes.native_loops(), "NumPy would stand in for the loops"

for dtype, channels, width in product((np.uint8, np.uint16, np.float32), (1, 2, 3, 4), (3, 16, 277)):
    case, image = f"{dtype.__name__} {channels} {width}", np.empty((5, width, channels), dtype)
    planes.join_planes(list(random.integers(-50, 560, (channels, 5, width)).astype(np.float32) / 510), image)
    results[f"join {case}"], results[f"split {case}"] = image, planes.split_planes(image)

values = np.ones((37, 37), np.float32)
np.fill_diagonal(values[1:], [np.nan, np.inf, -np.inf])
results["finite"] = np.array([planes.all_finite(row) for row in values])

for width, matrix, levels in product((2, 32, 150), (1, 6), (1, 2)):
    frame = av.VideoFrame.from_ndarray(random.integers(0, 256, (90, width), np.uint8), "yuv420p")
    frame.colorspace, frame.color_range = matrix, levels
    assert yuv.is_usual(frame)
    results[f"from yuv {width} {matrix} {levels}"] = yuv.to_rgb(frame)
    yuv.overwrite(frame, random.integers(0, 256, (60, width, 3), np.uint8))
    results[f"to yuv {width} {matrix} {levels}"] = frame.to_ndarray()

pickle.dump(results, sys.stdout.buffer)
