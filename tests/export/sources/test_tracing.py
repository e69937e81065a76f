"""The layers of a user's module are that module at every size, or it is refused by name."""

import threading

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from own_networks import Compact, DnCnn, Edsr, Function, UNet, block, conv
from torch import nn

from pnen_calibration.layers import LayerGraph
from pnen_calibration.layers.formulas import Formula
from pnen_export.sources.tracing import Hints, trace
from pnen_export.sources.tracing.fitting import fit
from pnen_export.sources.tracing.recorder import Recorder
from pnen_export.sources.tracing.simplifying import leading_to
from pnen_runtime import PnenError
from pnen_training.models.sizes import SizeRule


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@torch.no_grad()
def assert_same(graph, module, *sizes, channels=3):
    for size in sizes:
        image = torch.rand(2, channels, *size)
        found = graph.run(graph.sizes.padded(image))[:, :, : size[0] * graph.scale, : size[1] * graph.scale]
        torch.testing.assert_close(found, module.eval()(image.clone()), atol=2e-5, rtol=1e-4)


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(-9, 9), st.integers(1, 6)), max_size=5), st.integers(0, 999))
def test_joining_the_steps_of_a_formula_changes_no_value(steps, n):
    formula, value = Formula(), n
    for a, b, c in steps:
        formula, value = (formula * a + b) // c, (value * a + b) // c
    assert formula(n) == value and formula(n + formula.period) - value == formula.slope * formula.period


def pads_to_16(x, inner, mode="reflect"):
    height, width = x.shape[-2:]
    if height % 16 or width % 16:
        x = F.pad(x, (0, -width % 16, 0, -height % 16), mode)
    return inner(x)[..., :height, :width]


def pads_on_both_sides(x, inner):
    rows, cols = (8 - length % 8 for length in x.shape[2:])
    y = inner(F.pad(x, (cols // 2, cols - cols // 2, rows // 2, rows - rows // 2)))
    return y[:, :, rows // 2 : rows // 2 + x.size(2), cols // 2 : cols // 2 + x.size(3)]


def pads_to_the_skip(x, up):
    y = up(F.max_pool2d(x, 2))
    rows, cols = x.size(2) - y.size(2), x.size(3) - y.size(3)
    return x + F.pad(y, [cols // 2, cols - cols // 2, rows // 2, rows - rows // 2])


def resizes_if_needed(x, down):
    y = F.interpolate(down(x), scale_factor=2)
    return x + (y if y.shape == x.shape else F.interpolate(y, size=x.shape[-2:], mode="bilinear"))


def overwrites_an_alias(x, first):
    y = first(x)
    skip, (left, _) = y, y.split([1, 2], 1)
    y.sub_(0.1).relu_()
    left *= 3
    x -= 0.5
    return skip + y + x


def fills_a_new_tensor(x):
    y = torch.zeros_like(x)
    y[:, 0] = 0.3 * x[:, 0] + 0.7 * x[:, 2]
    y[:, 2] = 0.25
    return y + torch.stack(x.unbind(1)[::-1], 1) + x.flip(1)


def shuffles_by_hand(x, inner):
    n, c, h, w = x.shape
    y = inner(x.view(n, c, h // 2, 2, w // 2, 2).permute(0, 1, 3, 5, 2, 4).reshape(n, 4 * c, h // 2, w // 2))
    return y.view(n, c, 2, 2, h // 2, w // 2).permute(0, 1, 4, 2, 5, 3).reshape(n, c, h, w)


def normalises_each_pixel(x, first):
    y = first(x)
    y = y - y.mean(1, keepdim=True)
    return y / torch.sqrt(y.pow(2).mean(1, keepdim=True) + 0.1)


def logs_on_the_side(x, first):
    first.statistics = x.std(), x.flip(3)
    return first(x)


ANY_SIZE = {
    "edsr": Edsr,
    "compact": Compact,
    "pads to 16": lambda: Function(pads_to_16, UNet()),
    "pads on both sides": lambda: Function(pads_on_both_sides, UNet()),
    "pads to the skip": lambda: Function(pads_to_the_skip, nn.ConvTranspose2d(3, 3, 2, 2)),
    "resizes if needed": lambda: Function(resizes_if_needed, conv(3, 3, stride=2)),
    "output_size": lambda: Function(
        lambda x, down, up: up(down(x), output_size=x.shape), conv(3, 4, stride=2), nn.ConvTranspose2d(4, 3, 3, 2, 1)
    ),
    "size= for an enlargement": lambda: Function(
        lambda x: F.interpolate(x, (x.shape[2] * 3, x.shape[3] * 3), mode="bicubic")
    ),
    "crops a border": lambda: Function(
        lambda x, f: f(F.pad(x, [3] * 4, "replicate"))[:, :, 2:-2, 2:-2], nn.Conv2d(3, 3, 3)
    ),
    "overwrites an alias": lambda: Function(overwrites_an_alias, conv(3, 3)),
    "fills a new tensor": lambda: Function(fills_a_new_tensor),
    "noise map": lambda: Function(lambda x, f: f(torch.cat([x, torch.full_like(x[:, :1], 0.1)], 1)), conv(4, 3)),
    "repeats pixels": lambda: Function(lambda x: x.repeat_interleave(2, 2).repeat_interleave(2, 3)),
    "normalises each pixel": lambda: Function(normalises_each_pixel, conv(3, 3)),
    "logs on the side": lambda: Function(logs_on_the_side, conv(3, 3)),
    "a block by itself": lambda: block(3),
    "old weight norm": lambda: nn.utils.weight_norm(conv(3, 3)),
    "identity": nn.Identity,
}


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("name", ANY_SIZE)
def test_a_module_that_takes_any_size_is_followed_at_any_size(name):
    module = ANY_SIZE[name]()
    graph = trace(module)
    assert graph.multiple == 1
    assert_same(graph, module, (17, 38), (32, 16), (23, 19))


@pytest.mark.parametrize(
    ("make", "multiple"),
    [
        (UNet, 4),
        (lambda: Function(shuffles_by_hand, conv(12, 12)), 2),
        (
            lambda: Function(
                lambda x: F.pixel_shuffle(torch.cat([x[..., i::2, j::2] for i in (1, 0) for j in (0, 1)], 1), 2)
            ),
            2,
        ),
        (lambda: nn.Sequential(nn.PixelUnshuffle(3), conv(27, 27), nn.PixelShuffle(3)), 3),
        (
            lambda: Function(lambda x: F.interpolate(F.interpolate(x, scale_factor=0.25, mode="area"), scale_factor=4)),
            4,
        ),
    ],
)
def test_the_multiple_that_a_module_needs_is_found(make, multiple):
    module = make()
    graph = trace(module)
    assert graph.multiple == multiple
    assert_same(graph, module, (12, 60), (36, 24))


@given(st.integers(1, 4), st.tuples(st.integers(1, 6), st.integers(1, 6)), st.integers(0, 3), st.integers(1, 2))
def test_a_transposed_convolution_is_a_convolution_and_a_shuffle(stride, kernel, padding, dilation):
    up = nn.ConvTranspose2d(4, 6, kernel, stride, padding, stride // 2, groups=2, dilation=dilation)
    image = torch.rand(1, 4, 9, 11)
    recorder = Recorder(image.shape)
    with torch.no_grad():
        expected, last = up(image), recorder.result(recorder.watch(up, image))
        layers = fit([leading_to(last, recorder.steps)], 1)
    torch.testing.assert_close(LayerGraph(layers, stride, SizeRule()).run(image), expected)


def test_batchnorm_scales_and_zero_padding_fold_into_convolutions():
    assert {layer.op for layer in trace(DnCnn()).layers.values()}.isdisjoint({"affine"})
    graph = trace(Function(lambda x, f: f(F.pad(x, (2, 0, 0, 2))) * 0.1 + 1, nn.Conv2d(3, 3, 3)))
    assert [layer.op for layer in graph.layers.values()] == ["input", "conv"]


def test_an_image_too_small_for_the_modules_reflection_is_padded_first():
    assert trace(Function(pads_to_16, conv(3, 3))).sizes.minimum == 9


def test_a_rule_for_odd_sizes_that_cannot_be_followed_is_refused_unless_padding_is_asked_for():
    module = Function(lambda x, f: f(x) * (1 + x.shape[2] % 2), conv(3, 3))
    with pytest.raises(PnenError, match="padded first with --multiple 2"):
        trace(module)
    assert trace(module, Hints(multiple=2)).multiple == 2


def squeezes_and_excites(x, pool, linear):
    return x * linear(pool(x).flatten(1)).sigmoid()[:, :, None, None]


def with_channels_last(x, *layers):
    return x + nn.Sequential(*layers)(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


def as_tokens(x, norm, linear):
    tokens = x.flatten(2).transpose(1, 2)
    tokens = tokens + linear(norm(tokens)) * torch.tensor([0.5, 1, 2]) - tokens.mean(-1, keepdim=True)
    return tokens.transpose(1, 2).reshape(x.shape)


def drawn(module):
    for weight in module.parameters():
        nn.init.normal_(weight)
    return module


STATISTICS = {
    "squeeze and excite": lambda: Function(squeezes_and_excites, nn.AdaptiveAvgPool2d(1), nn.Linear(3, 3)),
    "largest": lambda: Function(squeezes_and_excites, nn.AdaptiveMaxPool2d(1), nn.Linear(3, 3, bias=False)),
    "expanded": lambda: Function(lambda x: x.mean((2, 3), keepdim=True).expand_as(x) * x),
    "mean of all": lambda: Function(lambda x: x - x.mean((1, 2, 3), keepdim=True)),
    "flattened": lambda: Function(lambda x: x - x.flatten(2).mean(2)[..., None, None]),
    "response norm": lambda: Function(lambda x: x * (g := x.norm(dim=(2, 3), keepdim=True)) / g.mean(1, keepdim=True)),
    "sums, one axis at a time": lambda: Function(
        lambda x: x - x.sum(3, keepdim=True).sum(2, keepdim=True) / (x.size(2) * x.size(3))
    ),
    "means, one axis at a time": lambda: Function(lambda x: x * x.mean(2).mean(2)[..., None, None]),
    "deviation of the image": lambda: Function(lambda x: x * x.std((2, 3), keepdim=True)),
    "largest channel": lambda: Function(lambda x: x * torch.max(x, 1, keepdim=True)[0]),
    "pooled, as planes": lambda: Function(
        lambda x, f: f(torch.cat([x, x.mean((2, 3), keepdim=True).expand_as(x)], 1)), conv(6, 3)
    ),
    "instance norm": lambda: drawn(nn.InstanceNorm2d(3, affine=True)),
    "group norm": lambda: nn.Sequential(conv(3, 6), drawn(nn.GroupNorm(2, 6)), conv(6, 3)),
    "normalize": lambda: Function(lambda x: F.normalize(x)),
    "deviation": lambda: Function(lambda x: x / (1 + x.std(1, keepdim=True))),
    "channels last": lambda: Function(
        with_channels_last, nn.Linear(3, 8), drawn(nn.LayerNorm(8)), nn.GELU(), nn.Linear(8, 3)
    ),
    "linear on a view": lambda: Function(with_channels_last, nn.Linear(3, 3, bias=False)),
    "tokens": lambda: Function(as_tokens, nn.LayerNorm(3, eps=0.01), nn.Linear(3, 3)),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_pooling_norms_and_linear_layers_are_followed_at_any_size(name):
    module = STATISTICS[name]()
    graph = trace(module)
    assert graph.multiple == 1
    assert_same(graph, module, (17, 38), (3, 3), (32, 16))


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (
            Function(lambda x: x - x.mean(3, keepdim=True)),
            r"mean in 1 \(Function\) at test_tracing.py:\d+ reads the whole",
        ),
        (
            Function(lambda x: F.interpolate(x.mean((2, 3), keepdim=True), x.shape[2:])),
            "makes a map of what was pooled",
        ),
        (Function(lambda x: x.mean((2, 3), keepdim=True).expand_as(x) * 2), "makes a map of what was pooled"),
        (Function(lambda x: x @ x.mT @ x), "matmul in 1 .* two matrices"),
        (Function(lambda x: x / x.max()), "max in 1 .* whole image"),
        (Function(lambda x: F.interpolate(F.adaptive_avg_pool2d(x, 4), x.shape[2:])), "adaptive_avg_pool2d .* whole"),
        (Function(lambda x: torch.fft.irfft2(torch.fft.rfft2(x), x.shape[2:])), "rfft2 in 1 .* whole image"),
        (conv(3, 3, padding_mode="circular"), r"pad in 1 \(Conv2d\).* wrapping"),
        (Function(lambda x: x + x.flip(3)), "flip in 1 .* moves pixels"),
        (Function(lambda x: x.sin()), "sin in 1 .* is not among our layers"),
        (Function(lambda x: F.dropout(x)), "dropout in 1 .* random"),
        (Function(lambda x: x if x.sum() > 0 else -x), "bool in 1 .* into Python"),
        (Function(lambda x: torch.from_numpy(x.numpy() * 2)), "numpy in 1 .* into Python"),
        (Function(lambda x: x + torch.linspace(0, 1, x.shape[3])), "add in 1 .* differs from pixel to pixel"),
        (Function(lambda x: x / x.shape[3]), "div in 1 .* size of the image"),
        (Function(lambda x: x * 2 if x.shape[2] > 400 else x), "does something else on a 1×3×5"),
        (Function(lambda x: F.interpolate(F.interpolate(x, scale_factor=1.5), x.shape[2:])), "no whole factor"),
        (Function(lambda x: (x, x)), "returns tuple"),
        (nn.Conv2d(3, 3, 3), "turns 1×3×64×64 into 1×3×62×62"),
        (conv(3, 1), "must keep the channels"),
        (Function(lambda x: x.missing), "fails on a 1×3×64×64 image .AttributeError"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_our_layers_cannot_hold_is_named_with_its_module(module, message):
    with pytest.raises(PnenError, match=message):
        trace(nn.Sequential(conv(3, 3), module))


def test_other_channel_counts_are_refused_with_advice():
    with pytest.raises(PnenError, match="takes 4 channels"):
        trace(conv(4, 4))


def test_what_is_told_is_used_and_checked():
    graph = trace(nn.ReLU(), Hints(channels=1, multiple=5))
    assert (graph.layers["input"].channels, graph.multiple) == (1, 5)
    with pytest.raises(PnenError, match="by 3"):
        trace(Edsr(), Hints(scale=3))
    with pytest.raises(PnenError, match="UNet fails on"):
        trace(UNet(), Hints(multiple=2))


def test_the_module_and_the_random_numbers_are_left_as_they_were():
    inner = DnCnn().double()
    original = [inner.layers[2][1]]  # in a list, where the copy cannot follow it
    module = Function(lambda x, copied: copied(x) + original[0](x.double().expand(-1, 8, -1, -1))[:, :1], inner)
    module.lock, inner.layers[0].training = threading.Lock(), False

    def state():
        modules = [(m.training, len(m._forward_hooks), set(vars(m))) for m in module.modules()]
        return modules, [x.tolist() for x in (*module.state_dict().values(), torch.get_rng_state())]

    before = state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert trace(nn.DataParallel(module)).layers["input"].channels == 1
    assert state() == before and next(module.parameters()).dtype == torch.float64


class Hooked(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.block, self.last, self.seen = conv(3, 8), block(8), conv(8, 3), {}
        self.first.register_forward_hook(lambda module, inputs, output: self.seen.update(skip=output))
        self.body = lambda x: self.block(self.first(x))

    def forward(self, x):
        return self.last(self.body(x) + self.seen["skip"])


def test_hooks_and_lambdas_follow_the_copy_and_leave_the_original_alone():
    graph = trace(module := Hooked())
    assert not module.seen
    assert_same(graph, module, (13, 21))


def with_a_noise_map(x, inner):
    joined = torch.cat([x, torch.full_like(x[:, :1], 0.1)], 1)
    image, sigma = joined.split([3, 1], 1)
    return image - inner(joined) * sigma


def test_a_slice_may_hold_only_constants():
    module = Function(with_a_noise_map, conv(4, 3))
    assert_same(trace(module), module, (9, 14))
