"""Small pictures as people have them: shrunk by any usual kernel, often soft or noisy, and mostly JPEG."""

import numpy as np
from PIL import Image

from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.pixels.resize import bicubic

from . import jpeg
from .noise import Pixels, blur, gaussian

KERNELS = (Image.Resampling.BOX, Image.Resampling.BILINEAR, Image.Resampling.HAMMING, Image.Resampling.LANCZOS)
CLEAN_SHARE = 0.3
"""Shrunk bicubically and otherwise untouched, so that the model stays good at the paper's task."""
BLURRED_SHARE, SOFT_SHARE, RESAVED_SHARE = 0.27, 0.12, 0.17
"""Of the others."""
LEAST_QUALITY = 50


def in_8_bits(image: Pixels) -> Pixels:
    return to_float(from_float(image, np.dtype(np.uint8)))


def resized(image: Pixels, height: int, width: int, kernel: Image.Resampling) -> Pixels:
    planes = (Image.fromarray(np.ascontiguousarray(plane)) for plane in image.transpose(2, 0, 1))
    return np.stack([np.asarray(plane.resize((width, height), kernel)) for plane in planes], 2)


def _by_any_kernel(image: Pixels, height: int, width: int, rng: np.random.Generator) -> Pixels:
    choice, scale = rng.integers(len(KERNELS) + 2), len(image) // height
    if choice == len(KERNELS):
        return bicubic(image, height, width)
    if choice > len(KERNELS):  # bilinear without anti-aliasing, as OpenCV and GPUs have it: the middle pixels alone
        middle = slice((scale - 1) // 2, scale // 2 + 1)
        return image.reshape(height, scale, width, scale, -1)[:, middle, :, middle].mean(axis=(1, 3))
    return resized(image, height, width, KERNELS[choice])


def _resaved(image: Pixels, height: int, width: int, rng: np.random.Generator) -> Pixels:
    """By way of a coarse JPEG of a size between, whose blocks then lie on no grid of the result."""
    factor, kernel = rng.uniform(1, 2), KERNELS[rng.integers(1, len(KERNELS))]
    between = resized(image, round(height * factor), round(width * factor), Image.Resampling.LANCZOS)
    return resized(jpeg.saved(between, int(rng.integers(25, 80))), height, width, kernel)


def unknown(large: Pixels, scale: int, rng: np.random.Generator) -> Pixels:
    """`large`, whose sides are multiples of `scale`, at 8 bits and `scale` times smaller."""
    height, width = (length // scale for length in large.shape[:2])
    if rng.random() < CLEAN_SHARE:
        return in_8_bits(bicubic(large, height, width))
    if (draw := rng.random()) < BLURRED_SHARE + SOFT_SHARE:
        large = blur(large, scale * (rng.uniform(0.65, 1.25) if draw < BLURRED_SHARE else rng.uniform(0.1, 0.5)))
    small = (_resaved if draw > 1 - RESAVED_SHARE else _by_any_kernel)(large, height, width, rng)
    if rng.random() < 0.25:
        small = gaussian(small, rng.uniform(0.5, 4), rng)
    if rng.random() < 0.8:
        return jpeg.at_random(small, rng, LEAST_QUALITY)
    return in_8_bits(small)
