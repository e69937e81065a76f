"""How the largest tile is found, given any builder's figures."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pnen_export.plans import sizing
from pnen_export.plans.compiler import Compiled
from pnen_runtime import PnenError
from pnen_runtime.exports.spec import ModelSpec

SPEC = ModelSpec("l0", 3, 1, "window", 48, 48)


@given(st.integers(30, 200_000), st.integers(30, 200_000), st.integers(0, 200 << 20))
def test_a_plan_fits_the_budget_unless_no_tile_would(estimate, truth, overhead):
    sides = []
    plan = sizing.within_budget(SPEC, estimate, lambda s: sides.append(s) or Compiled(b"", s, truth * s * s + overhead))
    size = sizing.measured(SPEC, plan, estimate) * plan.side**2
    assert plan.side >= sizing.least_side(SPEC) and len(sides) <= 4
    assert size <= sizing.BUDGET or plan.side == sizing.least_side(SPEC)


def test_a_plan_that_was_built_is_kept_when_a_larger_one_fails():
    def build(side):
        if side > 1000:
            raise PnenError("out of GPU memory")
        return Compiled(b"", side, 100 * side**2)

    assert sizing.within_budget(SPEC, 8000, build).side == 512
    with pytest.raises(PnenError):
        sizing.within_budget(SPEC, 100, build)


def test_the_estimate_stands_if_the_builder_says_nothing():
    assert sizing.within_budget(SPEC, 2000, lambda side: Compiled(b"", side, None)).side == 1024


def test_a_model_that_cannot_be_tiled_gets_a_plan_for_1080p():
    spec = ModelSpec("l0", 3, 1, "none", 8, 8, tiling="never")
    assert sizing.within_budget(spec, 8000, lambda side: Compiled(b"", side, 8000 * side**2)).side == 1920
