"""The images that calibration and the gate run on, as H×W×C floats by name. Needs no torch."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.exports.spec import Strength
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float, with_channels
from pnen_runtime.tiles import Network
from pnen_training.data.folders import list_images
from pnen_training.data.noise import gaussian
from pnen_training.data.tasks import Task

log = logging.getLogger("pnen")

Samples = dict[str, NDArray[np.float32]]
Run = Callable[[NDArray[np.float32]], NDArray[np.float32]]
"""H×W×C to sH×sW×C."""

MAX_IMAGES = 16
CROP = 256
STRETCHED_CROP = 128
CLIP_SIDE, CLIP_SIGMA = 96, 10
PATTERN_SIDE = 32
CONTRASTS = (0.025, 0.05, 0.1, 1.0)
"""The limits on `contrast` that a graph may set for BF16. Photos have about 0.005, and 0.07 with noise of σ 50."""


@dataclass(frozen=True)
class Trial:
    """What the network is given for a sample at some strength."""

    image: NDArray[np.float32]
    gain: float = 1.0
    earlier: tuple[NDArray[np.float32], ...] = ()
    """For a model with memory, the frames that lead up to the image."""

    @classmethod
    def stretched(cls, image: NDArray[np.float32], gain: float) -> "Trial":
        return cls(image if gain == 1 else (image - np.float32(0.5)) * np.float32(gain) + np.float32(0.5), gain)

    def middle(self, side: int) -> "Trial":
        return Trial(middle(self.image, side), self.gain, tuple(middle(frame, side) for frame in self.earlier))

    def result(self, run: Run) -> NDArray[np.float32]:
        """What `run` makes of the image, shrunk. A frame after the first has the last output behind its channels."""
        first, *later = *self.earlier, self.image
        output = reduce(lambda last, frame: run(np.dstack([frame, last])), later, run(first))
        return self.shrunk(output[..., : first.shape[2]])

    def shrunk(self, result: NDArray[np.float32]) -> NDArray[np.float32]:
        """The network's result as the user gets it, which is where errors count."""
        return result if self.gain == 1 else (result - np.float32(0.5)) / np.float32(self.gain) + np.float32(0.5)


def with_state(image: NDArray[np.float32], channels: int) -> NDArray[np.float32]:
    """The input of a model that has so many channels: zeros follow a frame that has no state."""
    missing = channels - image.shape[2]
    return np.pad(image, ((0, 0), (0, 0), (0, missing))) if missing else image


def on_images(network: Network, channels: int = 0) -> Run:
    """`channels` are those that the network takes, if it has a memory."""
    return lambda image: network(as_batch(with_state(image, channels or image.shape[2])))[0].transpose(1, 2, 0)


def as_batch(image: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.ascontiguousarray(image.transpose(2, 0, 1)[None])


def clip_of(image: NDArray[np.float32], frames: int) -> Trial:
    """A pan over the middle of `image`, with fresh noise in each frame."""
    rng, (height, width) = np.random.default_rng(0), (view := middle(image, CLIP_SIDE)).shape[:2]
    scene = np.pad(view, ((0, frames), (0, 2 * frames), (0, 0)), "symmetric")
    *earlier, last = (gaussian(scene[t:, 2 * t :][:height, :width], CLIP_SIGMA, rng) for t in range(frames))
    return Trial(last, earlier=tuple(earlier))


def trials(samples: Samples, strength: Strength | None, memory_frames: int = 0) -> dict[str, Trial]:
    """Each sample as it is, and its middle at both ends of the range of strengths.

    A model with memory also gets a clip of the first, in which errors can build up.
    """
    found = {name: Trial(image) for name, image in samples.items()}
    for name in list(samples)[:1] if memory_frames else ():
        found[f"{name} as a clip"] = clip_of(samples[name], memory_frames)
    for end in (strength.low, strength.high) if strength else ():
        if strength and (gain := strength.gain(end)) != 1:
            for name, image in samples.items():
                found[f"{name} at strength {end:g}"] = Trial.stretched(middle(image, STRETCHED_CROP), gain)
    return found


def middle(image: NDArray[Any], side: int) -> NDArray[Any]:
    y, x = (max(0, length - side) // 2 for length in image.shape[:2])
    return image[y : y + side, x : x + side]


def photo(task: Task, channels: int) -> NDArray[np.float32]:
    """The bundled photo as the task's input."""
    return task.add_noise(to_float(with_channels(read_image(PHOTO).pixels, channels)), np.random.default_rng(0))


def built_in(task: Task, channels: int) -> Samples:
    """Crops of a photo at odd sizes, and the extremes on which reduced precision tends to fail."""
    whole, rng = photo(task, channels), np.random.default_rng(0)
    squares = (np.indices((40, 56)) // 5).sum(axis=0) % 2
    samples = {
        "photo 131×97": whole[130:227, 300:431],
        "photo 65×49": whole[330:379, 40:105],
        "photo 131×7": whole[100:107, 150:281],
        "photo 1×1": whole[200:201, 200:201],
        "black": np.zeros((32, 40, channels)),
        "white": np.ones((40, 32, channels)),
        "noise": rng.random((48, 48, channels)),
        "chequerboard": np.repeat(squares[..., None], channels, axis=2),
    }
    for name, pattern in list(patterns(whole).items())[:3]:
        samples |= {name: pattern, f"faint {name}": fainter(pattern, CONTRASTS[0])}
    return {name: np.ascontiguousarray(image, np.float32) for name, image in samples.items()}


def is_photo(name: str) -> bool:
    """Whether a built-in sample, or a trial of it, is part of the photo."""
    return name.startswith("photo")


def patterns(photo: NDArray[np.float32]) -> Samples:
    """Fine patterns of black and white, on which BF16 does worst."""
    rows, cols = np.indices((PATTERN_SIDE, PATTERN_SIDE, photo.shape[2]))[:2]
    order = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])
    found = {
        "ordered dither": middle(photo, PATTERN_SIDE).mean(2, keepdims=True) > (order[rows % 4, cols % 4] + 0.5) / 16,
        **{f"{side}-pixel squares": (rows // side + cols // side) % 2 for side in (1, 2, 3, 4)},
        "random dither": np.random.default_rng(0).integers(0, 2, (PATTERN_SIDE, PATTERN_SIDE))[rows, cols],
    }
    return {name: image.astype(np.float32) for name, image in found.items()}


def contrast(image: NDArray[np.float32]) -> float:
    """The mean squared step to the next pixel, across and down, in the channel where it is largest."""
    steps = sum(np.square(np.diff(image, axis=axis)).sum((0, 1)) for axis in (0, 1))
    return float(np.max(steps)) / (2 * image.shape[0] * image.shape[1])


def fainter(image: NDArray[np.float32], limit: float) -> NDArray[np.float32]:
    """`image`, shrunk about mid-grey until its contrast is just below `limit`."""
    return Trial.stretched(image, min(1.0, (0.95 * limit / max(contrast(image), 1e-9)) ** 0.5)).image


def from_folder(folder: Path, channels: int) -> Samples:
    """The middle of up to `MAX_IMAGES` images, spread evenly over the folder."""
    paths, samples = list_images(folder), {}
    for index in np.unique(np.linspace(0, len(paths) - 1, MAX_IMAGES).round().astype(int)):
        try:
            image = read_image(paths[index]).pixels
        except PnenError as error:
            log.warning("skipped: %s", error)
            continue
        crop = to_float(with_channels(middle(image, CROP), channels))
        samples[str(paths[index].relative_to(folder))] = np.ascontiguousarray(crop)
    if not samples:
        raise PnenError(f"{folder} holds no readable image")
    log.info("using the middle %d×%d of %d of the %d images in %s", CROP, CROP, len(samples), len(paths), folder)
    return samples
