"""Any file that pnen runs, as a maker of training pairs."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from itertools import chain, product, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

import pnen_runtime
from pnen_runtime.cache import trim_cache
from pnen_runtime.converting import as_export, digest_of
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.finding import open_export

from ..data.pairs import Pair
from ..data.teachers.cache import teach

log = logging.getLogger("pnen")

PART = 256
"""A teacher sees parts of about this side, so that a short run samples every picture."""


class Teacher:
    def __init__(self, source: str) -> None:
        self.name, export = Path(source).name, open_export(manifest := as_export(source))
        self.engine, spec = pnen_runtime.load(manifest), export.manifest.model
        self.channels, self.scale = spec.channels, spec.scale
        self.digest = export.manifest.about.get("checkpoint_sha256") or digest_of(Path(manifest))

    def keeps_plain_colour(self) -> bool:
        """Within three grey levels. If not, an exact U cannot learn from it."""
        colours = np.array([[0.1, 0.1, 0.1], [0.5, 0.3, 0.7], [0.9, 0.8, 0.2]], np.float32)[:, : self.channels]
        results = (self.engine(np.tile(colour, (64, 64, 1))) for colour in colours)
        return bool(np.abs([np.median(y, axis=(0, 1)) for y in results] - colours).max() < 3 / 255)

    def pair(self, picture: Pair, place: tuple[slice, slice]) -> Pair:
        part = np.ascontiguousarray(picture.input[place])
        return Pair(picture.path, part, teach(self.digest[:16], self._result, {}, part))

    def _result(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        if not np.isfinite(result := self.engine(image)).all():
            raise PnenError(f"{self.name} gives NaN or infinite values")
        return result

    def pairs(self, pictures: Sequence[Pair], most: float = math.inf, seconds: float = math.inf) -> list[Pair]:
        """One part of each picture in turn, until there are no more, or `most`, or the time is up."""
        rng, pairs, deadline = np.random.default_rng(0), [], time.monotonic() + seconds
        shuffled = [pictures[index] for index in rng.permutation(len(pictures))]
        turns = zip_longest(*([(picture, place) for place in _places(picture.input, rng)] for picture in shuffled))
        parts = list(filter(None, chain.from_iterable(turns)))
        for part in tqdm(parts, "running the teacher", unit="part", disable=None, leave=False):
            pairs.append(self.pair(*part))
            if len(pairs) >= most or time.monotonic() > deadline:
                break
        trim_cache()
        return pairs


def _places(image: NDArray[Any], rng: np.random.Generator) -> Iterator[tuple[slice, slice]]:
    def spans(length: int) -> list[slice]:
        count = max(1, round(length / PART))
        return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]

    places = list(product(*map(spans, image.shape[:2])))
    return (places[index] for index in rng.permutation(len(places)))
