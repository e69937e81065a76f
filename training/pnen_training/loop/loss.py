"""The training loss."""

from torch import Tensor

from .recipe import Recipe

EASIEST = 1e-5
"""A patch at 50 dB or better gains no more weight."""
UNSEEN = 0.5 / 255
"""An error that rounding to 8 bits removes."""
CAST = 3
"""Weight of a flat patch's mean against its corners. Without it, a cast of up to a grey level stays."""


def _plain(patches: Tensor) -> Tensor:
    return (patches == patches[:, :, :1, :1]).flatten(1).all(dim=1)


def training_loss(outputs: list[Tensor], target: Tensor, recipe: Recipe, source: Tensor | None = None) -> Tensor:
    """Equation 5, the mean squared error of the result and of every exit, with the recipe's changes to it.

    A flat patch with a noisy `source` counts as a photo: its largest error always shows, so its pull would never fade.
    """
    error, *exit_errors = (output.float() - target for output in outputs)

    def mean(values: Tensor) -> Tensor:
        return values.mean(dim=(1, 2, 3))

    flat = _plain(target) if source is None else _plain(target) & _plain(source)
    losses = squares = mean(error.square()) + recipe.exit_weight * sum(mean(e.square()) for e in exit_errors)
    if recipe.gradient_weight:
        losses = losses + recipe.gradient_weight * (mean(error.diff(dim=2).abs()) + mean(error.diff(dim=3).abs()))
    if recipe.flat_weight:
        losses = losses + recipe.flat_weight * mean(error.abs()) * flat
    if recipe.corner_weight:
        # No L1 term here: its gradient never shrinks, and on a flat patch it is a hundred times that of a photo.
        seen = (error.abs().amax(dim=(1, 2, 3)) - UNSEEN).relu()
        losses = losses.where(~flat, squares + recipe.corner_weight * (seen.square() + CAST * squares))
    if recipe.name != "fast":
        return losses.mean()
    # Scores average PSNR over images, so an easy image counts as much as a hard one. With a few patches a batch, the
    # root moves the loss towards that and steadies the size of the gradient.
    return (losses + EASIEST).sqrt().mean() if recipe.each_patch else (losses.mean() + 1e-8).sqrt()
