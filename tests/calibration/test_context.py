import pytest
from tiny import lively

from pnen_calibration.layers.geometry import alignment
from pnen_export.sources.tracing import trace


@pytest.mark.parametrize(
    "options", [{}, {"block": "none"}, {"attention": "global"}, {"scale": 3}, {"preset": "paper", "scale": 2}]
)
def test_the_layers_alignment_is_the_networks(options):
    model = lively(**options)
    assert alignment(trace(model)) == model.tile_alignment
