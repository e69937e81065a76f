"""A pipeline gives the bits of its stages, run one after another on the whole image."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_paths import kernel_graph, run
from own_networks import Function, conv
from torch import nn

from pnen_export.graphs import pipelines


def norm(x):
    return F.layer_norm(x.permute(0, 2, 3, 1), x.shape[1:2]).permute(0, 3, 1, 2)


def gate(x):
    first, second = x.chunk(2, 1)
    return first * second


def nafnet_block(x, widen, depthwise, attend, mix, widen_again, mix_again):
    y = gate(depthwise(widen(norm(x))))
    x = x + mix(y * attend(y.mean((2, 3), keepdim=True)))
    return x + mix_again(gate(widen_again(norm(x))))


def nafnet(width):
    wide, square = (lambda: conv(width, 2 * width, 1)), (lambda: conv(width, width, 1))
    depthwise = nn.Conv2d(2 * width, 2 * width, 3, 1, 1, groups=2 * width)
    return Function(nafnet_block, wide(), depthwise, square(), square(), wide(), square())


def mixer(x, spread, mix):
    return norm(x + mix(F.gelu(spread(x))))


def layers(*widths):
    return nn.Sequential(*(nn.Sequential(conv(*pair, 1), nn.SiLU()) for pair in pairwise(widths)))


BLOCKS = {  # the width, the block, and the stages of each pipeline
    "NAFNet": (32, lambda: nafnet(32), [2, 2, 6]),
    "too many weights for one": (16, lambda: layers(16, 256, 256, 256, 16), [2, 2]),
    "3×3 first": (36, lambda: Function(mixer, conv(36, 72), conv(72, 36, 1)), [3]),
    "5×5 first": (16, lambda: Function(mixer, conv(16, 24, 5), conv(24, 16, 1)), [3]),
    "more stages than one holds": (16, lambda: layers(*[16] * 11), [2, 8]),
}


@cache
def graphs(name):
    """With pipelines and without."""
    torch.manual_seed(0)
    width, block, _ = BLOCKS[name]
    model = nn.Sequential(conv(3, width), nn.Tanh(), block(), conv(width, 3, 5)).eval()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipelines, "MOST_STAGES", 1)
        apart = kernel_graph(model)
    return kernel_graph(model), apart


def stages_of(graph):
    return [a.i for node in graph.graph.node for a in node.attribute if a.name == "stages"]


@pytest.mark.parametrize("name", BLOCKS)
def test_the_export_finds_them(name):
    assert [stages_of(graph) for graph in graphs(name)] == [BLOCKS[name][2], []]


@pytest.mark.parametrize("name", ["NAFNet", "3×3 first", "5×5 first", "more stages than one holds"])
@settings(max_examples=4)
@given(st.integers(1, 2), st.integers(1, 30), st.integers(1, 60), st.integers(1, 3))
def test_the_bits_are_those_of_the_stages(path, name, batch, height, width, threads):
    feed = {"input": np.random.default_rng(0).random((batch, 3, height, width), np.float32)}
    together, apart = (
        path.run_graph(graph.SerializeToString(), feed, path.precision, threads) for graph in graphs(name)
    )
    np.testing.assert_array_equal(together, apart)


@pytest.mark.parametrize(
    ("kernel", "changes", "shape", "complaint"),
    [
        (1, {"stages": 9}, (1, 4, 4, 16), "too many stages"),
        (1, {"kind_1": 3}, (1, 4, 4, 16), "bad stage"),
        (1, {"reads_1": 3}, (1, 4, 4, 16), "bad stage"),
        (1, {"stride_1": 2}, (1, 4, 4, 16), "keep the size"),
        (1, {"read_1_0": 1}, (1, 4, 4, 16), "no strip holds"),
        (3, {}, (1, 4, 4, 16), "no strip holds"),
        (1, {"read_1_0": 4}, (1, 4, 4, 16), "do not fit together"),
        (1, {"read_1_0": 99}, (1, 4, 4, 16), "do not fit together"),
        (1, {}, (1, 4, 4, 32), "do not fit together"),
        (1, {}, (1, 1, 1, 16), "do not fit together"),
        (1, {}, (1, 4, 5, 16), "differ in size"),
    ],
)
def test_a_pipeline_that_does_not_fit_is_an_error(path, kernel, changes, shape, complaint):
    """Two convolutions. The second has the tensor of `shape` as its residual."""
    layer = dict.fromkeys(("top", "left", "bottom", "right"), kernel // 2)
    layer |= {
        "stride": 1,
        "dilation": 1,
        "activation": 0,
        "planes": 0,
        "shuffle": 0,
        "spread": 1,
        "exact": 0,
        "kind": 1,
    }
    attributes = {f"{name}_{index}": value for name, value in layer.items() for index in (0, 1)}
    attributes |= {"stages": 2, "reads_0": 1, "read_0_0": 2, "reads_1": 2, "read_1_0": 0, "read_1_1": 3}
    shapes = [*[(16, 16, kernel, kernel), (16,), (16,)] * 2, (1, 4, 4, 16), shape]
    with pytest.raises(Exception, match=f"pnen: .*{complaint}"):
        run(path, "Pipeline", list(map(torch.zeros, shapes)), range(6), **attributes | changes)
