"""The operators that only other people's networks need, and the export's use of them, against PyTorch in float64."""

from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_paths import kernel_graph, last, run
from own_networks import Function, conv
from torch import nn

from pnen_export.graphs.pixelwise import KINDS

SIZES = st.tuples(st.integers(1, 2), st.integers(1, 20), st.integers(1, 60))
GEOMETRIES = st.sampled_from([(3, 1, 1, 1), (1, 1, 1, 0), (5, 2, 1, 2), (3, 1, 3, 4)])
READ, COPY, ADD, AFFINE, DOT = map(KINDS.index, ("read", "copy", "add", "affine", "dot"))


def attributes(stride=1, dilation=1, pad=1, **more):
    pads = dict.fromkeys(("top", "left", "bottom", "right"), pad)
    return (
        {"stride": stride, "dilation": dilation, "activation": 1, "planes": 0, "shuffle": 0, "spread": 1} | pads | more
    )


@given(st.lists(st.sampled_from([16, 32, 48]), min_size=2, max_size=4), GEOMETRIES, SIZES, st.booleans())
def test_a_joined_convolution_gives_the_bits_of_one_on_the_concatenation(path, widths, geometry, size, residual):
    torch.manual_seed(0)
    parts, (kernel, *geometry) = [torch.randn(*size, width) for width in widths], geometry
    constants = [torch.randn(24, sum(widths), kernel, kernel), torch.randn(24), torch.zeros(24)]

    def convolve(kind, first, *others, **more):
        return run(path, kind, [first, *constants, *others], (1, 2, 3), **attributes(*geometry, **more))

    extra = [torch.randn_like(convolve("FusedConv", torch.cat(parts, 3)))] if residual else []
    joined = convolve("JoinedConv", *parts, *extra, parts=len(parts))
    assert torch.equal(joined, convolve("FusedConv", torch.cat(parts, 3), *extra))


@given(st.sampled_from([16, 48]), GEOMETRIES, SIZES, st.booleans())
def test_depthwise_convolution(path, channels, geometry, size, residual):
    torch.manual_seed(0)
    x, (kernel, stride, dilation, pad) = torch.randn(size[0], channels, *size[1:]), geometry
    weight, bias = torch.randn(channels, 1, kernel, kernel), torch.randn(channels)
    expected = last(F.conv2d(x.double(), weight.double(), bias.double(), stride, pad, dilation, channels))
    extra = [torch.randn(expected.shape)] if residual else []
    tensors = [last(x), weight, bias, torch.zeros(channels), *extra]
    found = run(path, "DepthwiseConv", tensors, (1, 2, 3), **attributes(stride, dilation, pad))
    torch.testing.assert_close(found.double(), (expected + sum(extra)).relu(), rtol=0, atol=1e-5)


@settings(max_examples=5)
@given(
    st.sampled_from([(16, 16), (21, 3), (16, 72)]),
    st.integers(13, 18),
    st.integers(0, 9),
    st.tuples(st.integers(1, 2), st.integers(18, 26), st.integers(18, 40)),
)
def test_a_large_filter_by_winograd(path, channels, kernel, pad, size):
    torch.manual_seed(0)
    x = torch.randn(size[0], channels[0], *size[1:])
    weight, bias = torch.randn(*channels[::-1], kernel, kernel) / kernel / channels[0] ** 0.5, torch.randn(channels[1])
    expected = last(F.conv2d(x.double(), weight.double(), bias.double(), padding=pad))
    residual = torch.randn(expected.shape)
    tensors = [last(x), weight, bias, torch.zeros_like(bias), residual]
    found = run(path, "FusedConv", tensors, (1, 2, 3), **attributes(pad=pad, exact=1))
    torch.testing.assert_close(found.double(), (expected + residual).relu(), rtol=0, atol=5e-5)


@given(st.sampled_from([16, 21, 64]), SIZES, st.booleans())
def test_pooling_is_the_same_on_any_number_of_threads(path, channels, size, mean):
    torch.manual_seed(0)
    x = torch.rand(size[0], 3 * size[1], size[2], channels)
    found, shared = (run(path, "Pool", [x], threads=threads, mean=int(mean)) for threads in (1, 3))
    assert torch.equal(found, shared)
    expected = (torch.mean if mean else torch.sum)(x.double(), (1, 2), keepdim=True)
    torch.testing.assert_close(found.double(), expected, rtol=1e-6, atol=0)


def norm_by_hand(x):
    mean = x.mean(1, keepdim=True)
    return (
        (x - mean)
        / torch.sqrt(2 * (x - mean).pow(2).mean(1, keepdim=True) + 1e-3)
        * torch.arange(36.0)[:, None, None]
        / 9
    )


def dense(x, first, second, third):
    x1 = F.leaky_relu(first(x), 0.2)
    return third(torch.cat([torch.cat([x, x1], 1), F.leaky_relu(second(torch.cat([x, x1], 1)), 0.2)], 1)) * 0.2 + x


def span(x, first, second, third):
    y = third(F.silu(second(F.silu(first(x)))))
    return (y + x) * (y.sigmoid() - 0.5)


def long_sum(x):
    for index in range(20):
        x = (x * 0.5 + index).relu()
    return x


BLOCKS = {  # the width, the block, and the operators that it adds to a network's two ends
    "Mish": (32, lambda: Function(lambda x, f: F.mish(f(x)), conv(32, 32, 5)), {"FusedConv": 1}),
    "SiLU by hand": (32, lambda: Function(lambda x, f: (y := f(x)) * y.sigmoid(), conv(32, 32, 5)), {"FusedConv": 1}),
    "pixel attention": (36, lambda: Function(lambda x, f: f(x).sigmoid() * x, conv(36, 36)), {"FusedConv": 1}),
    "SPAN": (16, lambda: Function(span, *(conv(16, 16) for _ in range(3))), {"Chain": 1}),
    "a sum that another reads too": (
        16,
        lambda: Function(lambda x, f: F.mish(y := f(x)) - y, conv(16, 16, 5)),
        {"FusedConv": 1, "Softplus": 1, "Tanh": 1, "Pixelwise": 1},
    ),
    "dense": (32, lambda: Function(dense, conv(32, 16), conv(48, 16), conv(64, 32)), {"FusedConv": 1, "JoinedConv": 2}),
    "depthwise": (32, lambda: nn.Sequential(nn.Conv2d(32, 32, 7, 1, 3, groups=32), nn.GELU()), {"DepthwiseConv": 1}),
    "a large filter on two parts": (
        16,
        lambda: Function(lambda x, f, g: g(f(torch.cat([x, x.relu()], 1))), conv(32, 16, 17), conv(16, 16)),
        {"Pixelwise": 1, "JoinedConv": 1, "FusedConv": 1},
    ),
    "norm by hand": (36, lambda: Function(norm_by_hand), {"Pixelwise": 1}),
    "layer norm": (
        20,
        lambda: Function(lambda x: F.layer_norm(x.permute(0, 2, 3, 1), (20,)).permute(0, 3, 1, 2)),
        {"Pixelwise": 1},
    ),
    "halves": (
        40,
        lambda: Function(lambda x: torch.cat([x[:, 20:], F.gelu(x[:, :20]) * F.silu(x[:, 20:])], 1)),
        {"Pixelwise": 1},
    ),
    "channel attention": (
        32,
        lambda: Function(lambda x, f: x * f(x.mean((2, 3), keepdim=True)).relu() + x, conv(32, 32, 1)),
        {"Pool": 1, "FusedConv": 1, "Pixelwise": 1},
    ),
    "a mask": (16, lambda: Function(lambda x, f: x * f(x).sigmoid(), conv(16, 1, 5)), {"Pipeline": 1}),
    "more steps than a program holds": (16, lambda: Function(long_sum), {"Pipeline": 1}),
}


@pytest.fixture(scope="module", params=BLOCKS)
def network(request):
    """A block between two ends that join no chain, its graph, and the operators that it should have."""
    torch.manual_seed(0)
    width, block, operators = BLOCKS[request.param]
    model = nn.Sequential(nn.Conv2d(3, width, 3, 1, 2, 2), nn.Tanh(), block(), conv(width, 3, 5)).eval()
    graph = kernel_graph(model)
    return model.double(), graph, Counter(operators) + Counter(FusedConv=2, Tanh=1, Transpose=1)


def test_a_block_takes_the_operators_that_are_made_for_it(network):
    _, graph, expected = network
    inner = [node.op_type for node in graph.graph.node if not node.name.startswith(("input", "output"))]
    assert Counter(inner) == expected


@pytest.mark.parametrize(
    ("network", "kinds"), [("a mask", [1, 0]), ("more steps than a program holds", [0, 0])], indirect=["network"]
)
def test_a_blocks_pipeline_holds_its_convolutions_and_programs(network, kinds):
    attributes = (attribute for node in network[1].graph.node for attribute in node.attribute)
    assert [attribute.i for attribute in attributes if attribute.name.startswith("kind_")] == kinds


@torch.no_grad()
def test_a_block_is_itself_on_the_kernels(path, network):
    model, graph, _ = network
    image = torch.rand(2, 3, 21, 31, generator=torch.Generator().manual_seed(0))
    found = path.run_graph(graph.SerializeToString(), {"input": image.numpy()}, path.precision, 2)
    expected = model(image.double())
    assert (torch.from_numpy(found) - expected).norm() < (1e-5 if path.precision == "fp32" else 0.02) * expected.norm()


@pytest.mark.parametrize("activation", [3, 5, 6, 7])
def test_an_activation_takes_any_size_of_sum_and_passes_nan_on(path, activation):
    sums = torch.tensor([-1e30, -200, -50, -1e-20, 0, 3, 50, 200, 1e30, torch.nan]).repeat(2)
    tensors = [torch.zeros(1, 1, 1, 3), torch.zeros(20, 3, 1, 1), sums, torch.zeros(20), torch.full((1, 1, 1, 20), 0.5)]
    found = run(path, "FusedConv", tensors, (1, 2, 3), **attributes(pad=0, activation=activation)).flatten()
    s = sums.double()
    expected = {3: F.silu(s + 0.5), 5: F.mish(s + 0.5), 6: s.sigmoid() / 2, 7: (s + 0.5) * (s.sigmoid() - 0.5)}
    scale = s.abs().clamp(min=1)
    torch.testing.assert_close(found / scale, expected[activation] / scale, rtol=0, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize(
    ("steps", "shapes", "complaint"),
    [
        ([[READ, 0, 0, 16, 0]], [(1, 2, 2, 16)], "keeps no result"),
        ([[READ, 0, 0, 16, 0]] * 33, [(1, 2, 2, 16)], "bad program"),
        ([[READ, -1, 0, 16, 0]], [(1, 2, 2, 16)], "bad program"),
        ([[READ, 0, 0, 16, 1]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 8, 0]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 16, 0], [99, 0, 0, 16, 1]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 16, 0], [ADD, 0, 1, 16, 1]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 16, 0], [COPY, 0, 0, 32, 1]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 16, 0], [AFFINE, 0, 1, 16, 1]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 0, 16, 0], [DOT, 0, 16, 1, 0]], [(1, 2, 2, 16)], "does not fit"),
        ([[READ, 0, 1, 16, 0], [COPY, 0, 0, 16, 1]], [(1, 2, 2, 16)], "inputs lack"),
        ([[READ, 1, 0, 16, 0], [COPY, 0, 0, 16, 1]], [(1, 2, 2, 16)], "inputs lack"),
        ([[READ, 0, 0, 16, 0], [COPY, 0, 0, 16, 1]], [(1, 2, 2, 16), (1, 2, 1, 16)], "differ in size"),
        ([[READ, 0, 0, 16, 0], [COPY, 0, 0, 16, 1]], [(1, 2, 2, 16)] * 9, "too many inputs"),
    ],
)
def test_a_program_that_does_not_fit_is_an_error(path, steps, shapes, complaint):
    with pytest.raises(Exception, match=f"pnen: .*{complaint}"):
        run(path, "Pixelwise", [torch.tensor(steps).float(), torch.zeros(32), *map(torch.zeros, shapes)], (0, 1))


@pytest.mark.parametrize(
    ("kind", "shapes", "more", "complaint"),
    [
        ("JoinedConv", [(1, 4, 4, 16), (8, 32, 3, 3), (8,), (8,), (1, 4, 5, 16)], {"parts": 2}, "do not fit together"),
        ("JoinedConv", [(1, 4, 4, 24), (8, 32, 3, 3), (8,), (8,), (1, 4, 4, 8)], {"parts": 2}, "do not fit together"),
        ("JoinedConv", [(1, 4, 4, 16), (8, 48, 3, 3), (8,), (8,), (1, 4, 4, 16)], {"parts": 2}, "not fit its filter"),
        ("JoinedConv", [(1, 4, 4, 16), (8, 32, 3, 3), (8,), (8,)], {"parts": 2}, "missing"),
        ("JoinedConv", [(1, 4, 4, 16), (8, 32, 3, 3), (8,), (8,)], {"parts": 9}, "too many parts"),
        ("DepthwiseConv", [(1, 4, 4, 8), (8, 1, 3, 3), (8,), (8,)], {}, "bad filter"),
        ("DepthwiseConv", [(1, 4, 4, 16), (16, 2, 3, 3), (16,), (16,)], {}, "bad filter"),
        ("Pool", [(1, 4, 4, 3)], {"mean": 1}, "too few channels"),
    ],
)
def test_tensors_that_do_not_fit_are_an_error(path, kind, shapes, more, complaint):
    with pytest.raises(Exception, match=f"pnen: .*{complaint}"):
        run(path, kind, list(map(torch.zeros, shapes)), range(1, min(4, len(shapes))), **attributes(**more))
