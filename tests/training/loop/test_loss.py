import torch

from pnen_training.loop.loss import training_loss
from pnen_training.recipe import default_recipe


def test_the_papers_loss_sums_the_squared_errors_of_every_exit():
    outputs = [torch.full((1, 1, 2, 2), value) for value in (1.0, 2.0, 3.0)]
    assert training_loss(outputs, torch.zeros(1, 1, 2, 2), default_recipe("paper", "l0", 1, None)) == 1 + 4 + 9
