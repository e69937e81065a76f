import copy
import pickle

import pytest
import torch
from tiny import lively
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from pnen_training import add_block
from pnen_training.models.added import added_blocks
from pnen_training.models.added_block import AddedBlock
from pnen_training.models.foreign import as_model


class Chain(nn.Module):
    def __init__(self, width=64, depth=12):
        super().__init__()
        middle = [layer for _ in range(depth) for layer in (nn.Conv2d(width, width, 3, padding=1), nn.ReLU(True))]
        self.head, self.body = nn.Conv2d(1, width, 3, padding=1), nn.Sequential(*middle)
        self.norm, self.pool = nn.BatchNorm2d(width), nn.AdaptiveAvgPool2d(1)
        self.tail = nn.Sequential(nn.Conv2d(width, 4, 3, padding=1), nn.PixelShuffle(2))

    def forward(self, x):
        features = self.norm(self.body(self.head(x)))
        return self.tail(features * self.pool(features))


def wake(model):
    for block in added_blocks(model).values():
        nn.init.normal_(block.project.weight)
    return model


@pytest.mark.parametrize("after", [None, "body.3", "body", ["head", "norm"]])
def test_a_copy_gets_blocks_that_change_nothing_until_they_learn(after):
    model, image = Chain(16, 3).eval(), torch.rand(2, 1, 19, 30)
    before = copy.deepcopy(model.state_dict())
    enhanced = add_block(model, after)
    assert torch.equal(enhanced(image), model(image)) and not added_blocks(model)
    assert len(added_blocks(enhanced)) == (2 if isinstance(after, list) else 1)
    assert all(torch.equal(enhanced.state_dict()[name], value) for name, value in before.items())
    again = pickle.loads(pickle.dumps(wake(enhanced)))
    assert torch.equal(again(image), enhanced(image)) and not torch.allclose(again(image), model(image), atol=1e-5)


@pytest.mark.parametrize("pyramid", ["recursive", "patch"])
def test_the_block_starts_as_non_local_means_less_the_pixels_own_value(pyramid):
    block = AddedBlock(5, 0.5, by_distance=True, scales=(2,), key_width=6, value_width=3, pyramid=pyramid).double()
    *_, value = (layer for layer in block.value.modules() if isinstance(layer, nn.Conv2d))
    means = torch.randn(1, 5, 4, 8, dtype=torch.float64)
    features = means.repeat_interleave(2, 2).repeat_interleave(2, 3)
    pixels, places = features.flatten(2).mT, means.flatten(2).mT
    weights = (-torch.cdist(pixels, places).square() / 8).softmax(2)  # five orthogonal keys keep every distance
    expected = (weights @ places - pixels) @ value.weight.sum((2, 3)).T
    assert_close(block.enhancement(features).flatten(2).mT, expected, rtol=0, atol=1e-5)


def test_the_block_starts_alike_whatever_the_size_of_the_features():
    def enhancement(gain):
        torch.manual_seed(0)
        model = Chain(16, 1)
        model.head.weight.data *= gain
        model.head.bias.data *= gain
        block = added_blocks(add_block(model, "head"))["head"]
        return block.enhancement(model.head(torch.rand(1, 1, 16, 16))) / gain

    assert_close(enhancement(100), enhancement(0.1), rtol=0, atol=1e-4)


def test_a_block_behind_a_sequence_runs_once():
    enhanced, calls = add_block(Chain(16, 1), "body"), []
    added_blocks(enhanced)["body"].register_forward_hook(lambda *_: calls.append(1))
    enhanced(torch.rand(2, 1, 8, 8))
    assert calls == [1]


def test_finding_the_width_leaves_modes_and_statistics_alone():
    enhanced = add_block(Chain(16, 1))
    assert all(module.training for module in enhanced.modules()) and enhanced.norm.num_batches_tracked == 0


@pytest.mark.parametrize("width", [24, 64])
def test_unasked_the_block_goes_early_in_the_body_and_costs_a_modest_share(width):
    def flops(model):
        with (
            FlopCounterMode(display=False) as counter,
            torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH),
        ):
            model(torch.zeros(1, 1, 104, 104))
        return counter.get_total_flops()

    enhanced = add_block(model := Chain(width))
    (place,) = added_blocks(enhanced)
    assert isinstance(model.get_submodule(place), nn.ReLU) and 4 < int(place.removeprefix("body.")) < 12
    assert 1.01 < flops(enhanced) / flops(model) < 1.15


def test_our_architectures_get_it_where_the_paper_has_it():
    assert list(added_blocks(add_block(lively("memnet", blocks=6)))) == ["non_local.0", "non_local.1"]


def test_a_u_stays_exact_on_plain_colour():
    plain = torch.ones(1, 3, 40, 50) * torch.tensor([1, 0, 0.3]).view(3, 1, 1)
    assert (wake(add_block(lively("unet-pnb", block="none")))(plain) - plain).abs().max() * 255 < 0.05


@pytest.mark.parametrize(
    ("after", "message"),
    [("body.99", "no layer 'body.99'.*body.1"), ("pool", "cannot take a block"), (["head", "head"], "already")],
)
def test_a_place_that_cannot_take_a_block_is_named(after, message):
    with pytest.raises(ValueError, match=message):
        add_block(Chain(16, 1), after)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


class Awkward(nn.Module):
    """One ReLU for all layers, sequences with a forward of their own, and weight norm."""

    def __init__(self):
        super().__init__()
        self.head, self.relu = nn.utils.weight_norm(nn.Conv2d(3, 8, 1)), nn.ReLU()
        self.a, self.b, self.c = (Residual(nn.Conv2d(8, 8, 1)) for _ in range(3))
        self.tail = nn.Conv2d(8, 3, 1)

    def forward(self, x):
        x *= 255
        return self.tail(self.relu(self.c(self.relu(self.b(self.a(self.head(x)))))))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_the_block_runs_once_even_in_an_awkward_network():
    enhanced, calls, image = add_block(Awkward()), [], torch.rand(1, 3, 8, 8)
    for block in added_blocks(enhanced).values():
        block.register_forward_hook(lambda *_: calls.append(1))
    as_model(enhanced)(image)
    calls.clear()
    enhanced(image.clone())
    assert calls == [1] and image.max() <= 1
    for after in ("relu", "b"):
        with pytest.raises(ValueError, match="must run once"):
            add_block(Awkward(), after)
