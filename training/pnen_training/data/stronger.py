"""What a blind denoiser is to do in its second pass, which serves the strengths above 1.

That pass gets the result of the first at a lower contrast. The network is never told which pass it is in, so it learns
that in a picture without fine noise, faint structure of any size is noise.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from pnen_runtime.pixels.conversion import LUMA

from .noise import LEAST_SIGMA, Pixels, blur, gaussian, log_uniform

TEXTURES = {7: 5 / 255, 21: 3 / 255}
"""Within a window of each side in turn, a target loses half of the texture of this size."""
GRAIN = 9 / 255
"""The most in an input."""
GRAINLESS_SHARE = 0.3
"""The first pass mostly leaves no grain, and the second must then add no pattern of its own."""


def denoising(clean: Pixels, rng: np.random.Generator) -> tuple[Pixels, Pixels]:
    """An input with coarse grain and colour blotches, and a target without faint texture."""
    source = target = clean
    if rng.random() >= GRAINLESS_SHARE:
        grain = _blurred_noise((*clean.shape[:2], 1), log_uniform(rng, 0.8, 3), rng)
        if clean.shape[2] == len(LUMA):
            colours = _blurred_noise(clean.shape, log_uniform(rng, 2, 8), rng)
            grain = grain + colours - colours @ LUMA[:, None]
        source = gaussian((clean + grain * np.float32(GRAIN)).clip(0, 1), rng.uniform(0, LEAST_SIGMA), rng)
    for side, size in TEXTURES.items():
        target = _without_texture(target, (side, side, 1), size)
    return source, target


def _blurred_noise(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> Pixels:
    """With a standard deviation from 0 to 1."""
    noise = blur(rng.standard_normal(shape, np.float32), width)
    return noise * np.float32(rng.random() / noise.std())


def _without_texture(image: Pixels, window: tuple[int, ...], size: float) -> Pixels:
    """The guided filter of He, Sun and Tang (2010), with the image as its own guide."""
    mean = uniform_filter(image, window)
    variance = (uniform_filter(image * image, window) - mean * mean).mean(axis=2, keepdims=True).clip(0)
    lost = np.float32(size**2) / (variance + np.float32(size**2))
    return image - uniform_filter(lost, window) * image + uniform_filter(lost * mean, window)
