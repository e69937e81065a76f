from dataclasses import replace

import pytest
import torch

from pnen_runtime.pixels.conversion import LUMA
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
