import pytest
import torch

from pnen_calibration.half_sums import attend_with_half_sums, convolve_with_half_sums
from pnen_calibration.layers.operators import OPERATORS


@pytest.mark.parametrize(("stride", "dilation", "groups"), [(1, 1, 1), (2, 1, 2), (1, (2, 3), 4), (3, 2, 1)])
def test_with_enough_bits_it_is_the_convolution(stride, dilation, groups):
    torch.manual_seed(0)
    x, weight, bias = torch.randn(1, 4, 11, 14), torch.randn(8, 4 // groups, 3, 2), torch.randn(8)
    options = {"stride": stride, "pads": (1, 0, 2, 1), "dilation": dilation, "groups": groups, "learned": True}
    expected = OPERATORS["conv"].run(x, weight, bias, **options)
    torch.testing.assert_close(convolve_with_half_sums(x, weight, bias, **options), expected)


def test_a_sum_in_fp16_stops_growing_at_2048():
    ones = torch.ones(1, 3000, 1, 1)
    assert convolve_with_half_sums(ones.half(), ones, torch.zeros(1), 1, (0, 0, 0, 0)).item() == 2048


def test_with_enough_bits_it_is_attention():
    torch.manual_seed(0)
    query, key, value = torch.randn(2, 5, 4), torch.randn(2, 21, 4), torch.randn(2, 21, 3)
    torch.testing.assert_close(attend_with_half_sums(query, key, value), (query @ key.mT).softmax(-1) @ value)
