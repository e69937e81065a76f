"""From what a module did on images of several sizes to layers for any size.

A module reads sizes as plain numbers, so the rule behind each pad, crop and resize has to be found again: it is the
first of the usual rules that explains every image.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch

from pnen_calibration.layers.formulas import Formula, constant
from pnen_calibration.layers.graph import Layer
from pnen_calibration.layers.operators import OPERATORS
from pnen_runtime.exports.spec import INPUT

from .steps import LINE_POOL, WHOLE_IMAGE, Refusal, TracedStep

Recording = dict[str, TracedStep]
Rule = tuple[Formula, Formula]
"""For rows and columns."""

FACTORS = range(1, 17)
MULTIPLES = range(2, 257)
_UNEXPLAINED = "depends on the size of the image in a way that no layer of ours does"


def fit(recordings: Sequence[Recording], multiple: int) -> dict[str, Layer]:
    """The sides of every recording's image are multiples of `multiple`."""
    fullest = max(recordings, key=len)
    if unfinished := next((step for step in fullest.values() if step.op == LINE_POOL), None):
        raise Refusal(unfinished.site, WHOLE_IMAGE)
    matches = [_matched(fullest, recording) for recording in recordings]
    units = [[length // multiple for length in match[INPUT].size] for match in matches]
    layers = {INPUT: Layer(INPUT, "input", (), fullest[INPUT].channels, Fraction(1), size=(Formula() * multiple,) * 2)}
    for name, step in list(fullest.items())[1:]:
        options, inputs = dict(step.options), step.inputs
        source = layers[max(inputs, key=lambda x: not fullest[x].pooled)]
        if step.pooled:
            size = constant(1), constant(1)
        elif OPERATORS[step.op].elastic:
            lengths = [match[name].size for match in matches]
            size = _first_that_fits(step, _sizes(step, fullest[source.name], layers), units, lengths)
            options.pop("multiple", None)
            inputs = inputs[:1]
        else:
            rows, cols = (OPERATORS[step.op].window(options, axis).length(source.size[axis]) for axis in (0, 1))
            size = rows, cols
        if "before" in options:
            changes = [[abs(m[name].size[axis] - m[source.name].size[axis]) for axis in (0, 1)] for m in matches]
            befores = [match[name].options["before"] for match in matches]
            options["before"] = _first_that_fits(step, _placings(step), changes, befores)
        if size[0].slope != size[1].slope:
            raise Refusal(step.site, "changes rows and columns by different factors")
        layers[name] = Layer(name, step.op, inputs, step.channels, size[0].slope / multiple, options, size)
    return layers


def _matched(fullest: Recording, other: Recording) -> Recording:
    """The step of `other` for each of `fullest`. A pad, crop or resize that it skipped is one that changes nothing."""
    matches: Recording = {}
    waiting = list(other.values())[::-1]
    for name, step in fullest.items():
        inputs = tuple(matches[x].name for x in step.inputs)
        if waiting and (waiting[-1].op, waiting[-1].site, waiting[-1].inputs) == (step.op, step.site, inputs):
            matches[name] = match = waiting.pop()
            if not all(_same(value, match.options[key]) for key, value in step.options.items() if key != "before"):
                raise Refusal(step.site, WHOLE_IMAGE if step.site.call.startswith("adaptive") else _UNEXPLAINED)
        elif OPERATORS[step.op].elastic:
            matches[name] = replace(matches[step.inputs[0]], options={"before": (0, 0)})
        else:
            raise Refusal(step.site, "is reached, or given its input, in another way at other sizes of the image")
    if waiting:
        raise Refusal(waiting[-1].site, "is only reached at some sizes of the image")
    return matches


def _same(first: Any, second: Any) -> bool:
    if torch.is_tensor(first):
        return first.shape == second.shape and torch.equal(first.nan_to_num(), second.nan_to_num())
    return bool(first == second)


def _sizes(step: TracedStep, source: TracedStep, layers: dict[str, Layer]) -> Iterator[Rule]:
    rows, cols = layers[source.name].size
    if multiple := step.options.get("multiple"):
        yield rows.rounded_up(multiple), cols.rounded_up(multiple)
    yield from (layers[like].size for like in step.inputs[1:])
    if step.op != "resize":
        yield rows + (step.size[0] - source.size[0]), cols + (step.size[1] - source.size[1])
    for height, width in dict.fromkeys([(rows, cols), *(layer.size for layer in layers.values())]):
        for k in FACTORS:
            yield height * k, width * k
            yield height // k, width // k
            yield (height + (k - 1)) // k, (width + (k - 1)) // k
    for k in MULTIPLES:
        yield rows.rounded_up(k), cols.rounded_up(k)
        yield (rows + 1).rounded_up(k), (cols + 1).rounded_up(k)  # `k - height % k` pads a whole k to a multiple
        yield rows // k * k, cols // k * k
    for k in MULTIPLES if step.op == "pad" else ():  # to a multiple, and a border besides
        borders = [new - -(-old // k) * k for new, old in zip(step.size, source.size, strict=True)]
        yield rows.rounded_up(k) + borders[0], cols.rounded_up(k) + borders[1]


def _placings(step: TracedStep) -> Iterator[Rule]:
    """How many of the rows and columns that come or go are at the start: a fixed number, half, or all."""
    top, left = step.options["before"]
    yield constant(top), constant(left)
    for k in FACTORS:  # above 1, the halves were taken before an enlargement
        yield (Formula() // (2 * k) * k,) * 2
        yield ((Formula() + k) // (2 * k) * k,) * 2
    yield Formula(), Formula()


def _first_that_fits(step: TracedStep, rules: Iterable[Rule], given: Sequence[Any], found: Sequence[Any]) -> Rule:
    """A rule that holds on both axes has twice the evidence, so it comes before one for each."""
    alone: dict[int, Formula] = {}
    for rule in rules:
        fits = [all(rule[axis](x[axis]) == y[axis] for x, y in zip(given, found, strict=True)) for axis in (0, 1)]
        if all(fits):
            return rule
        alone = {axis: rule[axis] for axis in (0, 1) if fits[axis]} | alone
    if len(alone) < 2:
        raise Refusal(step.site, _UNEXPLAINED)
    return alone[0], alone[1]
