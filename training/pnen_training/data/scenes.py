"""Clips made of stills, so that training needs no video. A clip is T×H×W×C, in [0, 1]."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pnen_runtime.pixels.conversion import to_float

from .noise import Pixels, log_uniform

STILL_SHARE, BENT_SHARE, COVERED_SHARE, FLICKER_SHARE = 0.12, 0.5, 0.55, 0.3
SPEEDS = (0.15, 9.0)
"""In pixels a frame."""


def scene(stills: Sequence[NDArray[Any]], frames: int, size: int, rng: np.random.Generator) -> Pixels:
    """A moving still, often partly behind another that moves its own way."""
    clip = _filmed(stills[int(rng.integers(len(stills)))], _places(frames, size, rng), rng)
    if rng.random() < COVERED_SHARE:
        places = _places(frames, size, rng)
        front = _filmed(stills[int(rng.integers(len(stills)))], places, rng)
        clip += _sampled(_ragged_mask(2 * size, rng), places + size, cv2.INTER_LINEAR) * (front - clip)
    if rng.random() < FLICKER_SHARE:  # lamps, exposure and fades
        gains = np.exp(rng.normal(0, log_uniform(rng, 0.003, 0.04), frames).cumsum())
        clip *= gains.astype(np.float32)[:, None, None, None]
    return clip.clip(0, 1)


def _places(frames: int, size: int, rng: np.random.Generator) -> Pixels:
    """T×H×W×2: where each pixel looks, about the origin, under a drift, a turn, a zoom and a bend."""
    speed = 0.0 if rng.random() < STILL_SHARE else log_uniform(rng, *SPEEDS)

    def path(pace: float, *shape: int) -> NDArray[np.float64]:
        """Its velocity starts near `pace`, and wanders."""
        pushes = rng.normal(0, 0.25, (frames, *shape))
        return pace * (rng.normal(0, 0.7, shape) + pushes.cumsum(0) * rng.random()).cumsum(0)

    def both(pairs: NDArray[np.float64]) -> NDArray[np.complex64]:
        return (pairs[:, 0] + 1j * pairs[:, 1]).astype(np.complex64)[:, None, None]

    axis = np.arange(size, dtype=np.float32) - size // 2
    turn_and_zoom = np.exp(both(path(min(speed, 3) * rng.random() ** 2 / size, 2)))
    points = (axis + 1j * axis[:, None]).astype(np.complex64) * turn_and_zoom + both(path(speed, 2))
    places = points.view(np.float32).reshape(frames, size, size, 2)
    if rng.random() < BENT_SHARE:
        knots = int(rng.integers(2, 8))
        for place, bend in zip(places, path(min(speed, 3) * rng.random() / knots, knots, knots, 2), strict=True):
            place += cv2.resize(bend.astype(np.float32), (size, size), interpolation=cv2.INTER_CUBIC)
    return places


def _filmed(still: NDArray[Any], places: Pixels, rng: np.random.Generator) -> Pixels:
    """Some part of `still`. Shrinking it keeps it sharp, and aliases it a little, as cameras do."""
    size = places.shape[1]
    top, left = (rng.integers(max(1, length - 3 * size)) for length in still.shape[:2])
    part = np.rot90(to_float(still[top : top + 3 * size, left : left + 3 * size]), int(rng.integers(4)))
    middle = np.array(part.shape[1::-1], np.float32) // 2
    shrinking = 1.0 if rng.random() < 0.3 else rng.uniform(1, 1.7)
    return _sampled(np.ascontiguousarray(part), places * np.float32(shrinking) + middle, cv2.INTER_CUBIC)


def _sampled(image: Pixels, places: Pixels, interpolation: int) -> Pixels:
    frames = [cv2.remap(image, place, None, interpolation, borderMode=cv2.BORDER_REFLECT_101) for place in places]
    return np.array(frames, np.float32).reshape(*places.shape[:3], -1)


def _ragged_mask(size: int, rng: np.random.Generator) -> Pixels:
    def hills(count: int) -> NDArray[Any]:
        return cv2.resize(rng.standard_normal((count, count), np.float32), (size, size), interpolation=cv2.INTER_CUBIC)

    height = hills(int(rng.integers(3, 9))) + hills(24) * np.float32(0.3 * rng.random()) - np.float32(rng.random())
    return (height * np.float32(log_uniform(rng, 5, 40))).clip(0, 1)
