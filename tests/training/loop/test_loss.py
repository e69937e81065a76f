from dataclasses import replace
from pathlib import Path

import pytest
import torch
from tiny import noise

from pnen_runtime.pixels.conversion import LUMA
from pnen_training.data.batches import Patches
from pnen_training.data.pairs import Pair
from pnen_training.data.tasks import Task
from pnen_training.loop.loss import training_loss
from pnen_training.recipe import default_recipe


def test_the_papers_loss_sums_the_squared_errors_of_every_exit():
    outputs = [torch.full((1, 1, 2, 2), value) for value in (1.0, 2.0, 3.0)]
    assert training_loss(outputs, torch.zeros(1, 1, 2, 2), default_recipe("paper", "l0", 1, None)) == 1 + 4 + 9


def test_an_error_in_colour_alone_counts_by_the_chroma_weight():
    recipe, target = replace(default_recipe("paper", "dejpeg", 1, None), chroma_weight=0.25), torch.zeros(1, 3, 2, 2)
    tint = torch.tensor([LUMA[1], -LUMA[0], 0]).view(1, 3, 1, 1).expand_as(target)  # as bright as before
    assert training_loss([target + 1], target, recipe) == pytest.approx(1)
    assert training_loss([tint], target, recipe) == pytest.approx(0.25 * float(tint.square().mean()))


def blotch_loss(error, target):
    plain = default_recipe("paper", "l0", 1, None)
    with_term, without = (training_loss([target + error], target, replace(plain, blotch_weight=w)) for w in (1, 0))
    return float(with_term - without)


def test_a_blotch_counts_where_the_target_is_flat_and_most_in_colour():
    flat, blotch = torch.zeros(1, 3, 16, 16), torch.zeros(1, 3, 16, 16)
    blotch[..., 4:8, 4:8] = 0.1
    ramp = (torch.arange(16) + torch.arange(16)[:, None]).expand_as(flat) / 32
    assert blotch_loss(blotch, flat) == pytest.approx(4 * 0.1 / 16)  # four sides, among sixteen squares
    assert blotch_loss(blotch * torch.tensor([1, -1, 1]).view(3, 1, 1), flat) > 2 * blotch_loss(blotch, flat)
    assert blotch_loss(blotch, ramp) == blotch_loss(flat + 0.1, flat) == 0


@pytest.mark.parametrize("shape", [(1, 1, 2, 2), (2, 3, 3, 9), (1, 3, 13, 4)])
def test_blotches_are_finite_for_a_patch_of_any_size(shape):
    assert 0 <= blotch_loss(torch.rand(shape, generator=torch.Generator().manual_seed(0)), torch.zeros(shape)) < 3


@pytest.mark.parametrize(("patch", "step", "moves"), [(128, 1, True), (128, 2, False), (112, 1, False)])
def test_a_result_that_stays_with_the_frame_pays_when_its_patch_moves(patch, step, moves):
    recipe = replace(default_recipe("paper", "l0", 1, None), batch=2, patch=patch, moved_weight=10.0)
    image = noise(140, 150, 3)
    source, target = Patches([Pair(Path(), image, image)], Task("l0"), recipe, seed=0).batch(step, 0)
    stripes = 0.1 * (-1) ** (torch.arange(patch) // 8)
    assert len(source) == len(target) + moves
    assert training_loss([source + 0.1], target, recipe) == pytest.approx(0.01, rel=1e-3)
    assert training_loss([source + stripes], target, recipe) == pytest.approx(0.01 + moves * 10 * 0.2**2, rel=1e-3)
