import pytest
import torch

from pnen_training.loop.loss import training_loss
from pnen_training.loop.recipe import default_recipe, unet_recipe


def test_the_papers_loss_sums_the_squared_errors_of_every_exit():
    outputs = [torch.full((1, 1, 2, 2), value) for value in (1.0, 2.0, 3.0)]
    assert training_loss(outputs, torch.zeros(1, 1, 2, 2), default_recipe("paper", "l0", 1, None)) == 1 + 4 + 9


def pulls(task, corner_error, noise=0.0):
    """The size of the gradient on a flat patch with one wrong corner, and on a photo at 34 dB, while a U polishes."""
    torch.manual_seed(0)
    recipe = unet_recipe(task, 2, 64, 1000).at(999)
    target = torch.stack([torch.full((3, 128, 128), 0.5), torch.rand(3, 128, 128)])
    output = target.clone()
    output[0, 0, 0, 0] += corner_error / 255
    output[1] += 0.02 * torch.randn(3, 128, 128)
    source = target + noise * torch.randn_like(target)
    (gradient,) = torch.autograd.grad(training_loss([output.requires_grad_()], target, recipe, source), output)
    return gradient.flatten(1).norm(dim=1)


@pytest.mark.parametrize("task", ["l0", "denoise-blind", "sr"])
def test_a_corner_outweighs_the_photos_only_while_it_shows(task):
    corner, photo = pulls(task, 3)
    assert corner > 10 * photo
    corner, photo = pulls(task, 0.4)
    assert corner < photo / 100


def test_a_noisy_flat_patch_counts_as_a_photo():
    corner, photo = pulls("denoise-blind", 3, noise=0.1)
    assert corner < photo
