"""Writes what libpnen's loops over pixels make of seeded samples, as a pickle. arm.py compares two machines."""

import pickle
import sys
from itertools import product

import av
import numpy as np

from pnen_runtime import Frame
from pnen_runtime.video import yuv

random, results = np.random.default_rng(0), {}

for dtype, (name, channels), width in product(
    (np.uint8, np.uint16, np.float32), (("gray", 1), ("rgbp", 3)), (3, 16, 277)
):
    case, image = f"{dtype.__name__} {channels} {width}", np.empty((5, width, channels), dtype)
    planes = Frame(random.integers(-50, 560, (channels, 5, width)).astype(np.float32) / 510, f"{name}f32")
    results[f"join {case}"] = planes.read_into(image)
    planes.overwrite(image)
    results[f"split {case}"] = np.stack(planes.planes)

for width, matrix, levels in product((2, 32, 150), (1, 6), (1, 2)):
    frame = av.VideoFrame.from_ndarray(random.integers(0, 256, (90, width), np.uint8), "yuv420p")
    frame.colorspace, frame.color_range = matrix, levels
    planes = yuv.view_of(frame, "left")
    results[f"from yuv {width} {matrix} {levels}"] = yuv.to_rgb(planes)
    planes.overwrite(random.integers(0, 256, (60, width, 3), np.uint8))
    results[f"to yuv {width} {matrix} {levels}"] = frame.to_ndarray()

pickle.dump(results, sys.stdout.buffer)
