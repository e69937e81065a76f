"""Noise for H×W×C images in [0, 1]: white and Gaussian, film's grain, specks, or as a camera leaves it."""

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.pixels.conversion import LUMA

from . import jpeg

Pixels = NDArray[np.float32]

LEAST_SIGMA = 1.5
"""In grey levels. A model that never saw less takes this much off a clean photo, which gives strength its hold."""
CAMERA_SHARE, GRAIN_SHARE, FAINT_SHARE = 0.32, 0.14, 0.14
"""The rest has Gaussian noise of any size. Faint noise keeps a clean photo's texture from being taken for grain."""
SPECKLED_SHARE = 0.2


def gaussian(clean: Pixels, sigma: float, rng: np.random.Generator) -> Pixels:
    """As in the literature, the result is not clipped."""
    return clean + rng.standard_normal(clean.shape, np.float32) * np.float32(sigma / 255)


def unknown(clean: Pixels, most_sigma: float, rng: np.random.Generator) -> Pixels:
    """One kind of noise, of a random size, and at times specks too."""
    if rng.random() < SPECKLED_SHARE:
        clean, most_sigma = specks(clean, log_uniform(rng, 3e-4, 1e-2), rng), most_sigma * rng.random() ** 2
    least, most = min(LEAST_SIGMA, most_sigma), 1.1 * most_sigma  # a model is worst at the ends of what it has seen
    if (draw := rng.random()) < CAMERA_SHARE:
        return camera(clean, log_uniform(rng, 2.0, max(2.0, 0.4 * most_sigma)), rng)
    if draw < CAMERA_SHARE + GRAIN_SHARE:
        colour = rng.random() * (rng.random() < 0.25)
        noisy = grain(clean, rng.uniform(0.06, 0.3) * most_sigma, log_uniform(rng, 0.5, 2), rng, colour)
        return _jpeg(noisy, rng) if rng.random() < 0.3 else noisy
    noisy = gaussian(
        clean, least * log_uniform(rng, 0.8, 3) if draw > 1 - FAINT_SHARE else rng.uniform(least, most), rng
    )
    return noisy.clip(0, 1) if rng.random() < 0.4 else noisy


def grain(clean: Pixels, sigma: float, width: float, rng: np.random.Generator, colour: float = 0) -> Pixels:
    """Noise that was blurred by `width` pixels, and then has `sigma` grey levels. It is grey at a `colour` of 0."""
    noise = rng.standard_normal((*clean.shape[:2], 1), np.float32)
    if colour:
        noise = noise * np.float32(1 - colour) + rng.standard_normal(clean.shape, np.float32) * np.float32(colour)
    noise = blur(noise, width)
    return (clean + noise * np.float32(sigma / 255 / (noise.std() or 1))).clip(0, 1)


def specks(clean: Pixels, share: float, rng: np.random.Generator) -> Pixels:
    """At this share of the pixels: hot ones in any colour, dead ones, or dust. Some are spread, as in a scan."""
    height, width, channels = clean.shape
    cover = np.zeros(clean.shape, np.float32)
    count = rng.binomial(height * width, share)
    hot = np.eye(channels)[rng.integers(channels, size=count)] if rng.random() < 0.4 else 1
    depth = 1 if rng.random() < 0.5 else rng.uniform(0.4, 1, (count, 1))
    rows, columns = rng.integers(height, size=count), rng.integers(width, size=count)
    cover[rows, columns] = hot * depth
    dark = np.zeros((height, width, 1), np.float32)
    dark[rows, columns, 0] = rng.random(count) < rng.choice([0, 0, 0.5, 1])
    darker, lighter = cover * dark, cover * (1 - dark)
    if rng.random() < 0.4:
        spread = rng.uniform(0.4, 0.8)
        darker, lighter = ((blur(x, spread) * np.float32(2 * np.pi * spread**2)).clip(0, 1) for x in (darker, lighter))
    return clean * (1 - darker) + lighter * (1 - clean)


def camera(clean: Pixels, sigma: float, rng: np.random.Generator) -> Pixels:
    """Sensor noise, through a random camera's processing. Mid-grey gets `sigma` grey levels of it before JPEG."""
    noise = rng.standard_normal(clean.shape, np.float32)
    if clean.shape[2] == 3:
        noise = _develop(noise, rng)
    if rng.random() < 0.6:  # the camera's own noise reduction, or a crop that was enlarged
        noise = blur(noise, rng.uniform(0.3, 1.0))
    if rng.random() < 0.3:  # sharpening
        noise = noise + np.float32(rng.uniform(0.3, 1.5)) * (noise - blur(noise, rng.uniform(0.8, 1.5)))
    # Shot noise grows with the light and read noise does not; the tone curve's slope scales both.
    floor, gamma, toe = log_uniform(rng, 0.002, 0.1), rng.uniform(1.8, 2.6), log_uniform(rng, 0.1, 0.5)
    shoulder = rng.uniform(0, 0.8)

    def spread(level: Pixels) -> Pixels:
        return np.sqrt(level**gamma + floor) * (level + toe) ** (1 - gamma) * (1 - shoulder * level**2)

    size = sigma / 255 / (float(noise.std()) or 1) / float(spread(np.full(1, 0.5, np.float32))[0])
    noisy = (clean + noise * spread(clean.clip(0, 1)) * size).clip(0, 1).astype(np.float32)
    return _jpeg(noisy, rng) if rng.random() < 0.7 else noisy


def _develop(noise: Pixels, rng: np.random.Generator) -> Pixels:
    """White balance, demosaicing, the colour matrix, and the blurring of colour noise that most cameras do."""
    noise = noise * np.array([rng.uniform(1, 1.7), 1, rng.uniform(1, 1.7)], np.float32)
    if rng.random() < 0.8:
        rows, cols = np.indices(noise.shape[:2]) + rng.integers(2, size=(2, 1, 1))
        bayer = ((rows % 2 + cols % 2)[..., None] == np.arange(3)).astype(np.float32)
        spread_out = blur(noise * bayer, 0.7) / np.maximum(blur(bayer, 0.7), 1e-3)
        # Good demosaicing carries each sample's fine detail into the other two colours.
        noise = spread_out + ((noise - spread_out) * bayer).sum(axis=2, keepdims=True) * np.float32(rng.random())
    luma = noise @ LUMA[:, None]
    chroma = (noise - luma) * np.float32(rng.uniform(0.4, 1.8))
    if rng.random() < 0.7:
        chroma = blur(chroma, width := rng.uniform(0.7, 3.0)) * np.float32(rng.uniform(1, 1 + width / 2))
    return luma + chroma


def blur(image: Pixels, sigma: float) -> Pixels:
    reach = int(2.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    height, width = image.shape[:2]
    padded = np.pad(image, ((reach, reach), (reach, reach), (0, 0)), "reflect")
    down = np.add.reduce([tap * padded[at : at + height] for at, tap in enumerate(taps)])
    return np.add.reduce([tap * down[:, at : at + width] for at, tap in enumerate(taps)])


def _jpeg(image: Pixels, rng: np.random.Generator) -> Pixels:
    """The 8×8 blocks start anywhere, as in a cropped photo."""
    top, left = rng.integers(8, size=2)
    return jpeg.saved(image, 100 - int(log_uniform(rng, 1, 30)), int(rng.integers(3)), top, left)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
