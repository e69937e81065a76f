"""What a blind denoiser is to do in its second pass, which serves the strengths above 1.

That pass gets the result of the first at a lower contrast. The network is never told the strength, so it learns that in
a picture without fine noise, faint structure of any size is noise.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from pnen_runtime.pixels.conversion import LUMA

from .noise import LEAST_SIGMA, Pixels, blur, gaussian, log_uniform

TEXTURE = 1.4 / 255
"""A target loses half of the texture of this size, times the strength. To the network that is one fixed size."""
GRAIN = 3 / 255
"""The most in an input, for each unit of strength above 1."""
WINDOW = (9, 9, 1)


def denoising(clean: Pixels, strength: float, rng: np.random.Generator) -> tuple[Pixels, Pixels]:
    """An input with coarse grain and colour blotches, and a target without faint texture."""
    grain = _blurred_noise((*clean.shape[:2], 1), log_uniform(rng, 0.8, 3), rng)
    if clean.shape[2] == len(LUMA):
        colours = _blurred_noise(clean.shape, log_uniform(rng, 2, 8), rng)
        grain = grain + colours - colours @ LUMA[:, None]
    grainy = (clean + grain * np.float32(GRAIN * (strength - 1))).clip(0, 1)
    source = gaussian(grainy, rng.uniform(0, LEAST_SIGMA), rng)
    return source, _without_texture(clean, TEXTURE * strength)


def _blurred_noise(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> Pixels:
    """With a standard deviation from 0 to 1."""
    noise = blur(rng.standard_normal(shape, np.float32), width)
    return noise * np.float32(rng.random() / noise.std())


def _without_texture(image: Pixels, size: float) -> Pixels:
    """The guided filter of He, Sun and Tang (2010), with the image as its own guide."""
    mean = uniform_filter(image, WINDOW)
    variance = (uniform_filter(image * image, WINDOW) - mean * mean).mean(axis=2, keepdims=True).clip(0)
    lost = np.float32(size**2) / (variance + np.float32(size**2))
    return image - uniform_filter(lost, WINDOW) * image + uniform_filter(lost * mean, WINDOW)
