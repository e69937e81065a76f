"""JPEG's damage to H×W×C images in [0, 1] at one quality, or JPEG's and WebP's as pictures on the web have it."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pnen_runtime.pixels.conversion import from_float, to_float, with_channels

Pixels = NDArray[np.float32]

HALF_CHROMA = 2
"""Pillow's number for 4:2:0, which most encoders choose. 0 is 4:4:4, and 1 is 4:2:2."""
BEST = 95
BEST_WEBP = 88
"""A finer one is hard to tell from a clean picture, which the model would then smooth too."""
SHARES = {"clean": 0.1, "fine": 0.08, "WebP": 0.2, "twice": 0.14, "once": 0.48}
CROPPED_SHARE = 0.2


def saved(image: Pixels, quality: int, subsampling: int = HALF_CHROMA, top: int = 0, left: int = 0) -> Pixels:
    """The 8×8 blocks start `top` rows above the image and `left` columns before it, as in one that was cropped."""
    levels = np.pad(from_float(image, np.dtype(np.uint8)), ((top, 0), (left, 0), (0, 0)), "edge")
    picture = Image.fromarray(levels if levels.shape[2] == 3 else levels[..., 0])
    picture.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
    return to_float(np.atleast_3d(np.asarray(Image.open(file)))[top:, left:])


def as_webp(image: Pixels, quality: int) -> Pixels:
    levels = with_channels(from_float(image, np.dtype(np.uint8)), 3)
    Image.fromarray(np.ascontiguousarray(levels)).save(file := io.BytesIO(), "WEBP", quality=quality)
    return with_channels(to_float(np.asarray(Image.open(file))), image.shape[2])


def at_quality(clean: Pixels, quality: int, rng: np.random.Generator) -> Pixels:
    """As the literature scores it."""
    return saved(clean, quality)


def at_random(image: Pixels, rng: np.random.Generator, least: int) -> Pixels:
    """Saved once. Low qualities come more often, since each of their steps changes more."""
    quality = round(float(np.exp(rng.uniform(np.log(min(least, BEST)), np.log(max(least, BEST))))))
    top, left = rng.integers(16, size=2) * (rng.random() < CROPPED_SHARE)
    return saved(image, quality, int(rng.choice(3, p=(0.2, 0.1, 0.7))), top, left)


def unknown(clean: Pixels, quality: int, rng: np.random.Generator) -> Pixels:
    """Saved once or twice, at `quality` or better. Some are clean or nearly so, which the model must leave."""
    kind = rng.choice(list(SHARES), p=list(SHARES.values()))
    if kind == "clean":
        return clean
    if kind == "WebP":
        return as_webp(clean, int(rng.integers(np.clip(quality, 30, BEST_WEBP), BEST_WEBP + 1)))
    if kind == "twice":
        clean = at_random(clean, rng, max(quality, 30))
    return at_random(clean, rng, max(quality, 88) if kind == "fine" else quality)
