"""Scoring on a test set by the conventions of the field. Needs no torch."""

import logging
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.pixels.metrics import SSIM_WINDOW, psnr, ssim
from pnen_runtime.pixels.resize import bicubic

from ..data.folders import list_sources
from ..data.pairs import Pair, load_pair, report_trimmed
from ..data.tasks import Task
from .authors_method import Predictor

log = logging.getLogger("pnen")

BT601_Y = np.array([65.481, 128.553, 24.966]) / 255
"""MATLAB's `rgb2ycbcr`, less its offset of 16."""

Image = NDArray[np.float32]


@dataclass(frozen=True)
class Score:
    psnr: float
    ssim: float


def score(output: Image, target: Image, scale: int, quantize: bool = True, luma: bool = False) -> Score:
    """Of 8-bit images. Super-resolution is scored on the Y channel, without a border of `scale` pixels."""
    images = [to_float(from_float(x, np.dtype(np.uint8))) if quantize else x for x in (output, target)]
    if scale > 1:
        images = [x[scale:-scale, scale:-scale] for x in images]
    if scale > 1 or luma:
        images = [x @ BT601_Y + 16 / 255 if x.shape[2] == 3 else x for x in images]
    return Score(psnr(*images), ssim(*images))


def mean_score(scores: Mapping[str, Score]) -> Score:
    return Score(statistics.fmean(s.psnr for s in scores.values()), statistics.fmean(s.ssim for s in scores.values()))


def evaluate(
    predictors: Mapping[str, Predictor],
    task: Task,
    folder: Path,
    *,
    targets: Path | None = None,
    channels: int | None = None,
    seed: int = 0,
    limit: int | None = None,
    look: Callable[[Pair, Image, Mapping[str, Image]], None] | None = None,
) -> dict[str, dict[str, Score]]:
    """Each image's score for each predictor, after those of doing nothing: `input`, or `bicubic`.

    A teacher filters `channels` channels, as it did in training. `look` sees each pair, its input and the outputs.
    """
    results: dict[str, dict[str, Score]] = {}
    sources = list_sources(task, folder, targets)[:limit]
    greyed, trimmed = 0, []
    for index, source in enumerate(tqdm(sources, folder.name, unit="image", disable=None, leave=False)):
        pair = load_pair(task, source, None if task.restores else channels)
        greyed += pair.greyed
        trimmed += [pair.path] * pair.trimmed
        target = to_float(pair.target)
        image = task.spoil(to_float(pair.input), target, np.random.default_rng([seed, index]))
        scored = partial(score, target=target, scale=pair.scale, luma=task.kind.scored_on_luma)
        if min(target.shape[:2]) < SSIM_WINDOW + (2 * pair.scale if pair.scale > 1 else 0):
            raise PnenError(f"{pair.path} is too small to score: SSIM needs {SSIM_WINDOW}×{SSIM_WINDOW} pixels")
        name = pair.path.relative_to(folder).as_posix()
        if pair.scale > 1:
            results.setdefault("bicubic", {})[name] = scored(bicubic(image, *target.shape[:2]))
        else:  # clipping would flatter a noisy input
            results.setdefault("input", {})[name] = scored(image, quantize=not task.kind.noise)
        outputs = {method: predict(image) for method, predict in predictors.items()}
        for method, output in outputs.items():
            if output.shape != target.shape:
                raise PnenError(f"the model enlarges by {len(output) // len(image)}, and task {task} by {pair.scale}")
            if not np.isfinite(output).all():
                raise PnenError(f"the model gives NaN or infinite values on {pair.path}")
            results.setdefault(method, {})[name] = scored(output)
        if look:
            look(pair, image, outputs)
    report_trimmed(trimmed)
    if greyed:
        log.warning("%s: scored %d colour images in grey, since the model is a grey one", folder, greyed)
    return results
