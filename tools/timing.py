"""What the measuring tools share."""

import time
from collections.abc import Callable, Mapping

import numpy as np
from PIL import Image

from pnen_runtime.exports.shipped import PHOTO


def picture(width: int, height: int, alpha: bool = False) -> np.ndarray:
    """The sample photo at that size, with a camera's amount of noise, which is what costs codecs their time."""
    photo = np.asarray(Image.open(PHOTO).resize((width, height), Image.Resampling.BICUBIC))
    noisy = (photo + np.random.default_rng(0).integers(-4, 5, photo.shape, np.int16)).clip(0, 255).astype(np.uint8)
    return np.dstack([noisy, np.where(photo[..., 0] < 60, 0, 255).astype(np.uint8)]) if alpha else noisy


def best_of(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The least seconds of each, timed in turns."""
    times = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times
