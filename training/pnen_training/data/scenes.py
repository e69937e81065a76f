"""Clips made of stills, so that training needs no video. A clip is T×H×W×C, in [0, 1]."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pnen_runtime.pixels.conversion import to_float

from .noise import Pixels, log_uniform

STILL_SHARE, BENT_SHARE, WRITHING_SHARE, FLICKER_SHARE, SHIMMER_SHARE = 0.12, 0.5, 0.6, 0.3, 0.5
FRONT_SHARES = (0.25, 0.45, 0.3)
"""Of the clips have no, one and two more stills in front."""
MOST_SHRINKING, MOST_ALIASED = 2.6, 1.5
"""A still is shrunk by up to the first, and by up to the second without anti-aliasing."""
SPEEDS = (0.15, 9.0)
"""In pixels a frame."""


def scene(stills: Sequence[NDArray[Any]], frames: int, size: int, rng: np.random.Generator) -> Pixels:
    """A moving still, often partly behind others that move their own ways."""
    clip = _filmed(stills[int(rng.integers(len(stills)))], _places(frames, size, rng), rng)
    for _ in range(rng.choice(len(FRONT_SHARES), p=FRONT_SHARES)):
        places = _places(frames, size, rng)
        if rng.random() < WRITHING_SHARE:
            _writhe(places, rng)
        front = _filmed(stills[int(rng.integers(len(stills)))], places, rng)
        clip += _sampled(_ragged_mask(2 * size, rng), places + size, cv2.INTER_LINEAR) * (front - clip)
    if rng.random() < FLICKER_SHARE:  # lamps, exposure and fades
        gains = np.exp(rng.normal(0, log_uniform(rng, 0.003, 0.04), frames).cumsum())
        clip *= gains.astype(np.float32)[:, None, None, None]
    if rng.random() < SHIMMER_SHARE:  # even a clean clip has fine detail that no flow explains
        strip = cv2.GaussianBlur(rng.standard_normal((frames * size, size), np.float32), (0, 0), 0.7)
        clip += strip.reshape(frames, size, size, 1) * np.float32(rng.uniform(0, 4) / 255)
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


def _writhe(places: Pixels, rng: np.random.Generator) -> None:
    """Move small parts to and fro, as limbs and leaves do."""
    knots, pace = int(rng.integers(4, 14)), log_uniform(rng, 0.1, 1.2)
    velocity, shift = rng.standard_normal((knots, knots, 2)), np.zeros((knots, knots, 2))
    for place in places:
        velocity = 0.8 * velocity + 0.6 * rng.standard_normal(velocity.shape)
        shift = 0.9 * shift + pace * velocity
        place += cv2.resize(shift.astype(np.float32), place.shape[:2], interpolation=cv2.INTER_CUBIC)


def _filmed(still: NDArray[Any], places: Pixels, rng: np.random.Generator) -> Pixels:
    """Some part of `still`. Shrinking it keeps it sharp, and aliases it a little, as cameras do."""
    shrinking = rng.uniform(1, MOST_SHRINKING)
    aliased = min(shrinking, MOST_ALIASED)
    side = round(2.5 * places.shape[1] * shrinking)
    top, left = (rng.integers(max(1, length - side)) for length in still.shape[:2])
    part = np.ascontiguousarray(np.rot90(to_float(still[top : top + side, left : left + side]), int(rng.integers(4))))
    smaller = cv2.resize(part, None, fx=aliased / shrinking, fy=aliased / shrinking, interpolation=cv2.INTER_AREA)
    middle = np.array(smaller.shape[1::-1], np.float32) // 2
    return _sampled(np.asarray(smaller, np.float32), places * np.float32(aliased) + middle, cv2.INTER_CUBIC)


def _sampled(image: Pixels, places: Pixels, interpolation: int) -> Pixels:
    frames = [cv2.remap(image, place, None, interpolation, borderMode=cv2.BORDER_REFLECT_101) for place in places]
    return np.array(frames, np.float32).reshape(*places.shape[:3], -1)


def _ragged_mask(size: int, rng: np.random.Generator) -> Pixels:
    def hills(count: int) -> NDArray[Any]:
        return cv2.resize(rng.standard_normal((count, count), np.float32), (size, size), interpolation=cv2.INTER_CUBIC)

    height = hills(int(rng.integers(3, 9))) + hills(24) * np.float32(0.3 * rng.random()) - np.float32(rng.random())
    return (height * np.float32(log_uniform(rng, 5, 40))).clip(0, 1)
