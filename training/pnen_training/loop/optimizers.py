"""The two recipes' optimisers, each with its learning-rate schedule."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from ..models.added import added_blocks
from ..models.base import Model
from ..recipe import Recipe

MOMENTUM = 0.9
PLATEAU_STEPS = 1000
"""The paper's recipe looks at the mean loss over this many steps."""


def rates(model: Model, recipe: Recipe) -> dict[nn.Parameter, float]:
    """Each weight that learns, with its share of the rate."""
    added = {weight for block in added_blocks(model).values() for weight in block.parameters()}
    shares = {w: 1.0 if w in added else recipe.backbone_rate for w in model.parameters() if w.requires_grad}
    return {weight: share for weight, share in shares.items() if share}


def set_training(model: Model, recipe: Recipe) -> None:
    """Train mode. A frozen backbone gets no gradients, and keeps its BatchNorm's statistics."""
    learning = rates(model, recipe)
    for weight in model.parameters():
        weight.requires_grad_(weight in learning)
    model.train(recipe.backbone_rate > 0)
    for block in added_blocks(model).values():
        block.train()


def _by_share(shares: dict[nn.Parameter, float]) -> list[dict[str, Any]]:
    """Adam's groups, the fastest first."""
    levels = sorted(set(shares.values()), reverse=True) or [1.0]
    return [{"params": [w for w in shares if shares[w] == level], "share": level} for level in levels]


def _gradient(weight: nn.Parameter) -> Tensor:
    """Someone else's network may hold weights that take no part in training."""
    return torch.zeros_like(weight) if weight.grad is None else weight.grad


def orthogonalize(matrices: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Bring every singular value of B×m×n matrices near one, by Newton-Schulz steps (Jordan et al., 2024)."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalize(matrices.mT, dtype).mT
    x = (matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)).to(dtype)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.float()


class Fast:
    """Muon for the inner convolutions and Adam for the rest.

    `torch.optim.Muon` takes no convolution weights and always computes in BF16, which most CPUs only emulate.
    """

    def __init__(self, model: Model, recipe: Recipe, dtype: torch.dtype = torch.float32) -> None:
        self.recipe, self.dtype = recipe, dtype if dtype == torch.bfloat16 else torch.float32
        self.groups: dict[torch.Size, list[nn.Parameter]] = defaultdict(list)  # one batched product a shape
        self.shares = rates(model, recipe)
        rest: dict[nn.Parameter, float] = {}
        for weight, share in self.shares.items():
            if weight.dim() == 4 and all(weight is not layer.weight for layer in model.outer):
                self.groups[weight.shape].append(weight)
            else:
                rest[weight] = share
        self.momenta = [
            group[0].new_zeros(len(group), shape[0], shape[1:].numel()) for shape, group in self.groups.items()
        ]
        self.adam = torch.optim.Adam(_by_share(rest), betas=(0.9, 0.99), fused=True)
        self.lr = 0.0

    @torch.no_grad()
    def step(self, step: int, loss: Tensor | float) -> None:
        steps = self.recipe.steps
        self.lr = self.recipe.lr * min((step + 1) / min(100, steps / 20 + 1), 1, (1 - step / steps) / 0.7)
        for settings in self.adam.param_groups:
            settings["lr"] = self.lr / 2 * settings.get("share", 1)  # formats 1 and 2 have no share
        self.adam.step()
        for group, momentum in zip(self.groups.values(), self.momenta, strict=True):
            # Channels last, as the weights lie in memory. The order of the columns does not matter to Muon.
            gradient = torch.stack([_gradient(w).permute(0, 2, 3, 1).flatten(1) for w in group])
            updates = orthogonalize(gradient.lerp_(momentum.lerp_(gradient, 1 - MOMENTUM), MOMENTUM), self.dtype)
            size = 0.2 * max(gradient.shape[1:]) ** 0.5  # makes an update about as large as Adam's
            for weight, update in zip(group, updates, strict=True):
                lr, flat = self.lr * self.shares[weight], weight.permute(0, 2, 3, 1)
                flat.mul_(1 - lr * self.recipe.decay).sub_(update.reshape(flat.shape), alpha=lr * size)

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self.adam.state_dict(), "momenta": self.momenta, "channels_last": True}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.adam.load_state_dict(state["adam"])
        for shape, momentum, saved in zip(self.groups, self.momenta, state["momenta"], strict=True):
            if not state.get("channels_last"):  # checkpoint format 1
                saved = saved.view(-1, *shape).permute(0, 1, 3, 4, 2).flatten(2)
            momentum.copy_(saved)


class Paper:
    """Adam, its rate halved when the training loss stops falling, down to a fifth (5e-4 to 1e-4)."""

    def __init__(self, model: Model, recipe: Recipe) -> None:
        self.adam = torch.optim.Adam(list(rates(model, recipe)), recipe.lr, betas=(0.9, 0.999), eps=1e-8)
        self.plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            self.adam, factor=0.5, patience=5, min_lr=recipe.lr / 5
        )
        self.loss_sum: Tensor | float = 0.0
        """It stays on the device until the schedule needs it."""

    @property
    def lr(self) -> float:
        return self.adam.param_groups[0]["lr"]

    def step(self, step: int, loss: Tensor | float) -> None:
        self.adam.step()
        self.loss_sum = self.loss_sum + loss
        if (step + 1) % PLATEAU_STEPS == 0:
            self.plateau.step(float(self.loss_sum) / PLATEAU_STEPS)
            self.loss_sum = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self.adam.state_dict(), "plateau": self.plateau.state_dict(), "loss_sum": float(self.loss_sum)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        floor, lr = self.plateau.min_lrs, self.lr
        self.adam.load_state_dict(state["adam"])
        if state["plateau"]["min_lrs"] == floor:
            self.plateau.load_state_dict(state["plateau"])
        else:  # resumed with another --lr, from which the schedule starts again
            self.adam.param_groups[0]["lr"] = lr
        self.loss_sum = state["loss_sum"]


def new_optimizer(model: Model, recipe: Recipe, dtype: torch.dtype = torch.float32) -> Fast | Paper:
    """`dtype` is the precision of the training."""
    return Paper(model, recipe) if recipe.name == "paper" else Fast(model, recipe, dtype)
