"""Finding the largest tile that a plan should take, from the memory that the builder reports."""

import math
from collections.abc import Callable

from pnen_runtime.errors import PnenError
from pnen_runtime.exports.spec import ModelSpec

from .compiler import Compiled

BUDGET = 2 << 30
LONGEST = 2048
FRAME = 1920
"""Unless told, a model that cannot be tiled gets a plan that takes 1080p, whatever memory that needs."""
WORTH_A_BUILD = 1.25
"""A plan is built again for a side this many times as long."""


def least_side(spec: ModelSpec) -> int:
    return spec.smallest_side if spec.tiles else 1


def side_for(spec: ModelSpec, bytes_per_pixel: int) -> int:
    return max(
        least_side(spec) if spec.tiles else FRAME,
        min(spec.max_side or LONGEST, math.isqrt(BUDGET // bytes_per_pixel) // 64 * 64),
    )


def measured(spec: ModelSpec, plan: Compiled, estimate: int) -> int:
    """Bytes for each input pixel, with the FP32 input and output."""
    if plan.activation_bytes is None:
        return estimate
    return math.ceil(plan.activation_bytes / plan.side**2) + 4 * (
        spec.input_channels + spec.output_channels * spec.scale**2
    )


def within_budget(spec: ModelSpec, estimate: int, build: Callable[[int], Compiled]) -> Compiled:
    """Start from the estimate. Grow once if it was far too high, and shrink until the plan fits or no tile would."""
    plan = build(side_for(spec, estimate))
    if (side := side_for(spec, measured(spec, plan, estimate))) >= WORTH_A_BUILD * plan.side:
        try:
            plan = build(side)
        except PnenError:
            return plan
    while (side := side_for(spec, measured(spec, plan, estimate))) < plan.side:
        plan = build(side)
    return plan
