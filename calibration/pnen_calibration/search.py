"""Finding the fewest layers that must give up a reduced precision for it to pass its gate."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

from tqdm import tqdm

from pnen_runtime.pixels.metrics import psnr

from .layers import LayerGraph
from .samples import Run, Trial
from .simulation import Precisions, simulate

MARGIN_DB = 1.0
"""The search aims this far above the gate, since a real back end rounds a little differently."""
NEAR_MISS_DB = 10.0
"""Further below its gate, a precision that comes unasked would keep too few layers to be worth the search."""
PROBE = 96
"""Layers are ranked on this much of the worst sample."""
MOST_WORK = 1e13
"""The multiply-adds that ranking may spend on running the network once for each layer: a few minutes of one core."""
GROUPS, HALVINGS = 8, 10
"""A costlier network's layers are ranked in this many groups, of which the most harmful is halved this many times."""
MISSES = 3
"""The search stops taking layers back after this many have failed."""

Reduce = Callable[[Sequence[str]], Precisions]
"""The precisions in which just these layers are reduced."""


class Judge:
    """Scores a choice of precisions by simulation against FP32: `exact`, or else the graph's own simulation."""

    def __init__(self, graph: LayerGraph, trials: Mapping[str, Trial], exact: Run | None = None) -> None:
        self.graph, self.trials = graph, trials
        self._last_scores: dict[str, float] = {}
        self._reference = cache(lambda name: trials[name].result(exact or partial(simulate, graph)))

    def among(self, wanted: Callable[[str, Trial], bool]) -> "Judge":
        """The same on some of the trials, or on all if none is wanted."""
        fewer = copy.copy(self)
        fewer.trials = {name: trial for name, trial in self.trials.items() if wanted(name, trial)} or self.trials
        return fewer

    def worst(self, precisions: Precisions, hopeless: float = -math.inf) -> tuple[float, str]:
        """The lowest PSNR, which is -inf for NaN, and the sample that has it. One below `hopeless` ends the search."""
        scores = []
        for name in sorted(self.trials, key=lambda name: self._last_scores.get(name, 0)):
            found = self.trials[name].result(partial(simulate, self.graph, precisions=precisions))
            self._last_scores[name] = -math.inf if math.isnan(score := psnr(found, self._reference(name))) else score
            scores.append((self._last_scores[name], name))
            if score < hopeless:
                break
        return min(scores)


def keep_what_passes(judge: Judge, layers: Sequence[str], reduce: Reduce, min_psnr: float) -> tuple[list[str], float]:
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
        probe = Judge(judge.graph, {sample: trial.middle(PROBE)})
        alone = {name: min(alone[name], found) for name, found in _scores_alone(probe, layers, reduce).items()}
        ranked = sorted(layers, key=alone.__getitem__)
        score, sample = judge.worst(reduce(ranked[-1:]))

    failing, passing = 0, len(ranked) - 1  # how many go back
    while score >= min_psnr and passing - failing > 1:
        count = min(2 * failing + 1, (failing + passing) // 2)  # a few often suffice, so try those first
        if (found := judge.worst(reduce(ranked[count:]), min_psnr + MARGIN_DB)[0]) >= min_psnr + MARGIN_DB:
            passing, score = count, found
        else:
            failing = count
    kept, misses = ranked[passing:], 0
    # Much room above the gate means that one layer, ranked too kindly, took those before it along.
    for name in reversed(ranked[:failing]):
        if score < min_psnr + 3 * MARGIN_DB or misses == MISSES:
            break
        if (found := judge.worst(reduce([name, *kept]), min_psnr + MARGIN_DB)[0]) >= min_psnr + MARGIN_DB:
            kept, score = [name, *kept], found
        else:
            misses += 1
    return kept, score


def _scores_alone(probe: Judge, layers: Sequence[str], reduce: Reduce) -> dict[str, float]:
    """The PSNR with only that layer reduced. Layers that were tried as a group share its squared error evenly."""
    affordable = len(layers) * probe.graph.work * PROBE**2 <= MOST_WORK
    groups = _split(layers, len(layers) if affordable else GROUPS)
    scores = {g: probe.worst(reduce(g))[0] for g in tqdm(groups, "ranking layers", disable=None, leave=False)}
    for _ in range(HALVINGS):
        if worst := min((group for group in scores if len(group) > 1), key=scores.__getitem__, default=None):
            del scores[worst]
            scores |= {half: probe.worst(reduce(half))[0] for half in _split(worst, 2)}
    return {name: score + 10 * math.log10(len(group)) for group, score in scores.items() for name in group}


def _split(layers: Sequence[str], parts: int) -> list[tuple[str, ...]]:
    size = math.ceil(len(layers) / parts)
    return [tuple(layers[start : start + size]) for start in range(0, len(layers), size)]
