"""Finding the fewest layers that must give up a reduced precision for it to pass its gate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from tqdm import tqdm

from pnen_runtime.pixels.metrics import psnr

from .layers import LayerGraph
from .samples import Trial, middle
from .simulation import Precisions, simulate

MARGIN_DB = 1.0
"""The search aims this far above the gate, since a real back end rounds a little differently."""
PROBE = 96
"""Layers are ranked on this much of the worst sample."""
MISSES = 3
"""The search stops taking layers back after this many have failed."""


class Judge:
    """Scores a choice of precisions by simulation against FP32."""

    def __init__(self, graph: LayerGraph, trials: Mapping[str, Trial]) -> None:
        self.graph, self.trials = graph, trials
        self._references = {name: trial.shrunk(simulate(graph, trial.image)) for name, trial in trials.items()}

    def worst(self, precisions: Precisions) -> tuple[float, str]:
        """The lowest PSNR, which is -inf for NaN, and the sample that has it."""
        scores = {
            name: psnr(trial.shrunk(simulate(self.graph, trial.image, precisions)), self._references[name])
            for name, trial in self.trials.items()
        }
        return min((-math.inf if math.isnan(score) else score, name) for name, score in scores.items())


def keep_what_passes(
    judge: Judge, layers: Sequence[str], reduce: Callable[[Sequence[str]], Precisions], min_psnr: float
) -> tuple[list[str], float]:
    """Those of `layers` that can stay reduced, and their worst PSNR. The most harmful go back first.

    At least one layer stays, so the score may be below `min_psnr`.
    """
    score, sample = judge.worst(reduce(layers))
    if score >= min_psnr + MARGIN_DB or len(layers) <= 1:
        return list(layers), score

    # A layer that is harmless on the worst sample may ruin another. That one then has a say in the ranking too.
    alone, probed = dict.fromkeys(layers, math.inf), set[str]()
    while sample not in probed and (not probed or score < min_psnr + MARGIN_DB):
        probed.add(sample)
        trial = judge.trials[sample]
        probe = Judge(judge.graph, {sample: replace(trial, image=middle(trial.image, PROBE))})
        for name in tqdm(layers, "ranking layers", disable=None, leave=False):
            alone[name] = min(alone[name], probe.worst(reduce([name]))[0])
        ranked = sorted(layers, key=alone.__getitem__)
        score, sample = judge.worst(reduce(ranked[-1:]))

    failing, passing = 0, len(ranked) - 1  # how many go back
    while score >= min_psnr and passing - failing > 1:
        halfway = (failing + passing) // 2
        if (found := judge.worst(reduce(ranked[halfway:]))[0]) >= min_psnr + MARGIN_DB:
            passing, score = halfway, found
        else:
            failing = halfway
    kept, misses = ranked[passing:], 0
    # Much room above the gate means that one layer, ranked too kindly, took those before it along.
    for name in reversed(ranked[:failing]):
        if score < min_psnr + 3 * MARGIN_DB or misses == MISSES:
            break
        if (found := judge.worst(reduce([name, *kept]))[0]) >= min_psnr + MARGIN_DB:
            kept, score = [name, *kept], found
        else:
            misses += 1
    return kept, score
