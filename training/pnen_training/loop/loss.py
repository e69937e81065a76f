"""The training loss."""

import torch
import torch.nn.functional as F
from torch import Tensor

from pnen_runtime.pixels.conversion import LUMA

from ..models.flow import box_mean, warp
from ..recipe import MOVE, MOVE_MARGIN, Recipe

EASIEST = 1e-5
"""A patch at 50 dB or better gains no more weight."""
SQUARE = 4
"""Blotches are measured on squares of this side. Single pixels hardly show them, and larger squares hide a plaid."""
FLAT_STEP = 3 / 255
"""A target is flat where neighbouring squares differ by less."""
SAME_PLACE = 4 / 255
"""The flow has found a place again where the two targets differ by less, on average."""
_LUMA = tuple(map(float, LUMA))
"""As numbers, since a tensor would be copied to the device at every step."""


def _plain(patches: Tensor) -> Tensor:
    return (patches == patches[:, :, :1, :1]).flatten(1).all(dim=1)


def _blotches(error: Tensor, target: Tensor) -> Tensor:
    """For each patch, how much the error changes from square to square where the target is flat.

    A change of hue is added twice more, since the eye finds it first.
    """
    error, target = (F.avg_pool2d(image, SQUARE, ceil_mode=True) for image in (error, target))

    def along(axis: int) -> Tensor:
        steps, flat = error.diff(dim=axis), target.diff(dim=axis).abs().amax(dim=1, keepdim=True) < FLAT_STEP
        hues = steps - steps.mean(dim=1, keepdim=True)
        return torch.where(flat, steps.abs() + 2 * hues.abs(), 0).sum(dim=(1, 2, 3))

    return (along(2) + along(3)) / error[0].numel()


def _change_when_moved(results: Tensor) -> Tensor:
    """The mean squared difference between the first result and the last, which is of its moved copy."""
    change = results[0, :, MOVE:, MOVE:].float() - results[-1, :, :-MOVE, :-MOVE].float()
    return change[:, MOVE_MARGIN:-MOVE_MARGIN, MOVE_MARGIN:-MOVE_MARGIN].square().mean()


def flicker(error: Tensor, last_error: Tensor, target: Tensor, last_target: Tensor, flow: Tensor) -> Tensor:
    """For each clip, the mean squared change of the error along the motion."""
    moved = warp(torch.cat([last_error, last_target.mean(1, keepdim=True)], 1), flow)
    found = box_mean((moved[:, -1:] - target.mean(1, keepdim=True)).abs(), 7) < SAME_PLACE
    return (found * (error - moved[:, :-1]).square()).mean(dim=(1, 2, 3))


def training_loss(outputs: list[Tensor], target: Tensor, recipe: Recipe, more: Tensor | float = 0) -> Tensor:
    """Equation 5, the mean squared error of the result and of every exit, with the recipe's changes to it.

    `more` is added for each patch.
    """
    error, *exit_errors = (output[: len(target)].float() - target for output in outputs)

    def mean(values: Tensor) -> Tensor:
        return values.mean(dim=(1, 2, 3))

    losses = mean(error.square()) + recipe.exit_weight * sum(mean(e.square()) for e in exit_errors) + more
    if recipe.chroma_weight != 1 and error.shape[1] == len(_LUMA):
        red, green, blue = _LUMA
        brightness = red * error[:, 0] + green * error[:, 1] + blue * error[:, 2]
        losses = losses.lerp(brightness.square().mean(dim=(1, 2)), 1 - recipe.chroma_weight)
    if recipe.gradient_weight:
        losses = losses + recipe.gradient_weight * (mean(error.diff(dim=2).abs()) + mean(error.diff(dim=3).abs()))
    if recipe.blotch_weight:
        losses = losses + recipe.blotch_weight * _blotches(error, target)
    if len(outputs[0]) > len(target):
        losses = losses + recipe.moved_weight * _change_when_moved(outputs[0])
    if recipe.flat_weight:
        losses = losses + recipe.flat_weight * mean(error.abs()) * _plain(target)
    if recipe.name != "fast":
        return losses.mean()
    # Scores average PSNR over images, so an easy image counts as much as a hard one. With a few patches a batch, the
    # root moves the loss towards that and steadies the size of the gradient.
    return (losses + EASIEST).sqrt().mean() if recipe.each_patch else (losses.mean() + 1e-8).sqrt()
