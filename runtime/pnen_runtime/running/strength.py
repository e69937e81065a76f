"""More or less of a model's effect, from a graph that knows only one amount."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..exports.spec import ModelSpec
from .arrays import Network

_TASKS_WITH_STRENGTH = ("l0", "wmf", "sd", "denoise", "denoise-blind")
"""Only to explain why an export of one of these has none."""


def served_strengths(spec: ModelSpec) -> tuple[float, float]:
    """The least and the greatest."""
    if spec.strength is None:
        return 1, 1
    nothing_to_mix_with = spec.strength.mixes and spec.scale > 1  # the result is larger than the image
    return 1 if nothing_to_mix_with else spec.strength.low, spec.strength.high


def check_strength(spec: ModelSpec, strength: float, name: str) -> None:
    """Raise ValueError unless the model called `name` serves `strength`. Every model serves 1."""
    if not isinstance(strength, Real):
        raise ValueError(f"strength must be a number, got {strength!r}")
    if strength == 1:
        return
    if spec.strength is None and spec.task in _TASKS_WITH_STRENGTH:
        raise ValueError(f"{name} has no strength: its export is older than that setting, so export it again")
    if spec.strength is None:
        raise ValueError(f"{name} has no strength: the task {spec.task} has none")
    low, high = served_strengths(spec)
    if not low <= strength <= high:
        raise ValueError(f"strength must be from {low:g} to {high:g} for {name}, got {float(strength):g}")


def takes_two_passes(spec: ModelSpec, strength: float) -> bool:
    """A model that mixes finds out for itself how much to take off, so it would see through a stretch of its input.

    Above 1 it first runs as it is. What that leaves has nothing to measure, and only that is stretched.
    """
    return strength > 1 and spec.strength is not None and spec.strength.mixes and spec.scale == 1


class Dose(NamedTuple):
    """What a strength does to the only pass, or to the second."""

    gain: float
    """Of the stretch about mid-grey."""
    share: float
    """Of the network's change that is kept."""


def dose_of(spec: ModelSpec, strength: float) -> Dose:
    """A second pass is always that of the highest strength, and a lower one keeps less of it.

    So the change grows in one direction. With a stretch for each strength, the network's own errors would outweigh the
    difference between two strengths on a smooth picture.
    """
    if (rule := spec.strength) is None:
        raise ValueError("the model has no strength")
    if takes_two_passes(spec, strength):
        return Dose(rule.gain(rule.high), math.log(strength, rule.high))
    return Dose(rule.gain(strength), min(strength, 1) if rule.mixes else 1)


def with_strength(network: Network, spec: ModelSpec, strength: float) -> Network:
    """`network` at `strength`, whose range is for `check_strength` to judge."""
    last = one_pass(network, spec, strength)
    return (lambda batch: last(network(batch))) if takes_two_passes(spec, strength) else last


def one_pass(network: Network, spec: ModelSpec, strength: float) -> Network:
    """The only pass or the second, which is all that a graph for frames does."""
    if strength == 1:
        return network
    gain, share = dose_of(spec, float(strength))

    def dosed(batch: NDArray[np.float32]) -> NDArray[np.float32]:
        if gain != 1:
            batch = _stretch(batch, gain, np.empty(batch.shape, np.float32))
        result = network(batch)
        if share != 1:
            result = result - batch
            result *= share
            result += batch
        return result if gain == 1 else _stretch(result, 1 / gain, result)

    return dosed


def _stretch(values: NDArray[np.float32], gain: float, out: NDArray[np.float32]) -> NDArray[np.float32]:
    np.multiply(values, np.float32(gain), out=out)
    out += np.float32((1 - gain) / 2)
    return out
