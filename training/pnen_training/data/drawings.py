"""Made-up text and line art. Photos hold none, and a model that has seen only those gives it ghost strokes."""

import string
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFilter, ImageFont

from pnen_runtime.pixels.conversion import to_float, with_channels

LETTERS = [*string.ascii_lowercase * 3, *string.ascii_uppercase, *string.digits, *".,:-/()%", *" " * 18]
FINER = 4
"""Curves are drawn this many times as large, and shrunk, which smooths their edges."""
HANDWRITTEN_SHARE = 0.5
BAYER = np.array([[0, 2], [3, 1]])

Colour = tuple[int, ...]


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


def _colour(rng: np.random.Generator, near: int) -> Colour:
    """Mostly the grey level `near`, as paper and ink are."""
    if rng.random() < 0.35:
        return tuple(rng.integers(256, size=3).tolist())
    return (int(np.clip(rng.normal(near, 20), 0, 255)),) * 3


def _curves(side: int, paper: Colour, ink: int, rng: np.random.Generator) -> Image.Image:
    picture = Image.new("RGB", (side * FINER,) * 2, paper)
    pen = ImageDraw.Draw(picture)
    for _ in range(rng.integers(8)):
        points = rng.uniform(-0.3, 1.3, (3, 2)) * side * FINER
        box, width = np.sort(points[:2], axis=0).ravel().tolist(), int(rng.uniform(0.7, 4) * FINER)
        line, fill = _colour(rng, ink), _colour(rng, 255 - ink) if rng.random() < 0.4 else None
        if rng.random() < 0.5:
            pen.ellipse(box, fill, line, width)
        else:
            pen.line(points.ravel().tolist(), line, width, joint="curve")
    return picture.reduce(FINER)


def _handwriting(side: int, rng: np.random.Generator) -> Image.Image:
    """Looping strokes of coloured pens on light paper, often soft as in a scan."""
    picture = Image.new("RGB", (side * FINER,) * 2, tuple((rng.integers(215, 246) + rng.integers(11, size=3)).tolist()))
    pen = ImageDraw.Draw(picture)
    for _ in range(rng.integers(2, 10)):
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(np.cumsum(rng.normal(0, 0.03 * rng.random(), 100)))
        points = rng.uniform(0, side, 2) + np.cumsum(np.stack([np.cos(heading), np.sin(heading)], 1), 0) * 2
        ink = ImageColor.getrgb(f"hsv({rng.integers(360)},{rng.integers(40, 101)}%,{rng.integers(45, 101)}%)")
        pen.line((points * FINER).ravel().tolist(), ink, int(rng.uniform(1, 4) * FINER), joint="curve")
    return picture.reduce(FINER).filter(ImageFilter.GaussianBlur(max(0, rng.uniform(-0.3, 0.9))))


def halftone(side: int, channels: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """A ramp or a plain tone, dithered between two colours. At half tone it is a chequerboard."""
    rows, columns = (np.indices((side, side)) + rng.integers(8, size=(2, 1, 1))) // rng.choice((1, 1, 1, 2, 3))
    order = 4 * BAYER[rows % 2, columns % 2] + BAYER[rows // 2 % 2, columns // 2 % 2]
    tone = np.linspace(rng.random(), rng.random(), side) if rng.random() < 0.4 else 0.5
    colours = np.array([_colour(rng, 0), _colour(rng, 255)], np.uint8)
    return to_float(with_channels(colours[(order + 0.5 < 16 * tone).astype(int)], channels))


def drawing(side: int, channels: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """A square of handwriting, or of curves, rules and text. Those two lie on the pixel grid, as a screenshot's do."""
    if rng.random() < HANDWRITTEN_SHARE:
        return to_float(with_channels(np.asarray(_handwriting(side, rng)), channels))
    ink = 10 if rng.random() < 0.7 else 245
    picture = _curves(side, _colour(rng, 255 - ink), ink, rng)
    pen = ImageDraw.Draw(picture)
    for _ in range(rng.integers(4)):
        box = np.sort(rng.integers(-side // 2, side * 3 // 2, (2, 2)), axis=0).ravel().tolist()
        pen.rectangle(box, outline=_colour(rng, int(rng.choice((ink, 180)))), width=int(rng.integers(1, 5)))
    top = int(rng.integers(-8, side))
    while top < side and rng.random() < 0.85:
        size, bold = round(np.exp(rng.uniform(np.log(10), np.log(56)))), rng.random() < 0.2
        text = "".join(rng.choice(LETTERS, 3 * side // size + 2))
        pen.text((-rng.integers(size), top), text, _colour(rng, ink), _font(size), stroke_width=bold * (size // 20))
        top += round(size * rng.uniform(1.1, 1.8))
    return to_float(with_channels(np.asarray(picture), channels))
