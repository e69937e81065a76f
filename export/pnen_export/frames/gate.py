"""The accuracy gate for a graph or a plan that gives 8-bit pixels."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnen_calibration.samples import STRETCHED_CROP, Samples, Trial, clip_of, middle, on_images
from pnen_runtime.backends import open_frames
from pnen_runtime.exports.manifest import Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.tiles import Network, run_tiled

from ..checking.gate import Judge, Pair


class FrameGate(Judge):
    """Each sample at strength 1, and at both ends of the range. A plan takes one size, so it gets them in one frame.

    A model with memory also gets a clip.
    """

    def __init__(self, spec: ModelSpec, samples: Samples, reference: Network, against: str) -> None:
        self.against, self._spec, self._reference = against, spec, reference
        rule = spec.strength
        self._ends = (1 if rule.mixes and spec.scale > 1 else rule.low, rule.high) if rule else ()
        side = spec.max_side or sys.maxsize
        self._samples = {name: from_float(middle(image, side), np.dtype(np.uint8)) for name, image in samples.items()}
        self._trials = cache(self._make_trials)

    def open(self, variant: Variant, manifest: Manifest, folder: Path) -> Any:
        return open_frames(variant, manifest, folder)

    def _make_trials(self, shape: tuple[int, int] | None) -> dict[str, tuple[NDArray[np.uint8], float, NDArray[Any]]]:
        """The frames of each, its strength, and the reference's result on the last."""
        pictures = {"all samples in one frame": _mosaic(self._samples, shape)} if shape else self._samples
        trials = {}
        for strength in dict.fromkeys((1.0, *self._ends)):
            for name, whole in pictures.items():
                picture = whole if shape or strength == 1 else middle(whole, STRETCHED_CROP)
                expected = run_tiled(
                    self._reference, self._spec, to_float(picture), sys.maxsize, strength=strength, last_pass_only=True
                ).clip(0, 1)
                trials[name if strength == 1 else f"{name} at strength {strength:g}"] = (
                    picture[None],
                    strength,
                    expected,
                )
        if self._spec.memory_frames:
            name, sample = next(iter(self._samples.items()))
            clip = clip_of(to_float(sample), self._spec.memory_frames)
            frames = [from_float(frame, sample.dtype) for frame in (*clip.earlier, clip.image)]
            frames = [_mosaic({name: frame}, shape) for frame in frames] if shape else frames
            *earlier, last = map(to_float, frames)
            expected = Trial(last, earlier=tuple(earlier)).result(on_images(self._reference, self._spec.input_channels))
            trials[f"{name} as a clip"] = np.stack(frames), 1.0, expected.clip(0, 1)
        return trials

    def measure(self, backend: Any) -> dict[str, Pair]:
        """Rounding to 8 bits would cap the score at 59 dB, so the error is what goes beyond half a level."""
        pairs = {}
        for name, (frames, strength, expected) in self._trials(backend.shape).items():
            levels = backend.run_frames(frames, strength).astype(np.float32)
            pairs[name] = expected.clip((levels - 0.5) / 255, (levels + 0.5) / 255), expected
        return pairs


def _mosaic(samples: dict[str, NDArray[np.uint8]], shape: tuple[int, int]) -> NDArray[np.uint8]:
    """A strip of each sample, mirrored or cut to fill it."""
    height, width = shape[0], -(-shape[1] // len(samples))
    strips = [np.pad(x, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width] for x in samples.values()]
    return np.ascontiguousarray(np.hstack(strips)[:, : shape[1]])
