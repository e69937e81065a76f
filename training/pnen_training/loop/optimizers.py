"""The two recipes' optimisers, each with its schedule for the rate.

A step reads no number back from the device, and takes its rate from a tensor there, so that a CUDA graph can replay it.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from ..models.added import added_blocks
from ..models.base import Model
from ..models.memory import MemoryUNet
from ..recipe import Recipe

MOMENTUM = 0.9
MEMORY_RATE = 3
"""For the layers that read and gate the memory, which start at zero."""
PLATEAU_STEPS = 1000
"""The paper's recipe looks at the mean loss over this many steps."""


def rates(model: Model, recipe: Recipe) -> dict[nn.Parameter, float]:
    """Each weight that learns, with its share of the rate."""
    added = {weight for block in added_blocks(model).values() for weight in block.parameters()}
    shares = {w: 1.0 if w in added else recipe.backbone_rate for w in model.parameters() if w.requires_grad}
    if isinstance(model, MemoryUNet):
        shares |= {w: MEMORY_RATE * shares.get(w, 0) for layer in model.memory_layers for w in layer.parameters()}
    return {weight: share for weight, share in shares.items() if share}


def set_training(model: Model, recipe: Recipe) -> None:
    """Train mode. A frozen backbone gets no gradients, and keeps its BatchNorm's statistics."""
    learning = rates(model, recipe)
    for weight in model.parameters():
        weight.requires_grad_(weight in learning)
    model.train(recipe.backbone_rate > 0)
    for block in added_blocks(model).values():
        block.train()


def gradient_of(weight: Tensor) -> Tensor:
    """Someone else's network may hold weights that take no part in training."""
    if weight.grad is None:
        weight.grad = torch.zeros_like(weight)
    return weight.grad


def orthogonalize(matrices: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Bring every singular value of B×m×n matrices near one, by Newton-Schulz steps (Jordan et al., 2024)."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalize(matrices.mT, dtype).mT
    x = (matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)).to(dtype)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.float()


class Optimizer(torch.optim.Optimizer):
    """Call `schedule` before each step, and `note` with each loss once it has been read."""

    _step_supports_amp_scaling = True
    """`GradScaler` then hands over `grad_scale` and `found_inf`, where it would wait for the device to read them."""

    def __init__(
        self, weights: list[nn.Parameter], recipe: Recipe, for_adam: dict[nn.Parameter, float], beta: float
    ) -> None:
        super().__init__(weights, {"lr": recipe.lr})
        self.recipe, self.weights, self.rate = recipe, weights, torch.zeros((), device=weights[0].device)
        shares = sorted(set(for_adam.values()), reverse=True) or [1.0]
        groups = [{"params": [w for w in for_adam if for_adam[w] == share], "share": share} for share in shares]
        self.adam = torch.optim.Adam(groups, betas=(0.9, beta), fused=True, capturable=self.rate.is_cuda)
        vars(self.adam)["_warned_capturable_if_run_uncaptured"] = True  # the first steps never are captured

    @property
    def lr(self) -> float:
        return self.param_groups[0]["lr"]

    def schedule(self, step: int, progress: float) -> None:
        """`progress` is the share of the run that is done."""
        self.rate.fill_(self.lr)

    def note(self, step: int, loss: float) -> None:
        pass

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.adam.param_groups:
            group["lr"] = self.rate * group["share"]
        vars(self.adam).update({name: getattr(self, name, None) for name in ("grad_scale", "found_inf")})
        self.adam.step()

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self.adam.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Adam's moments alone, since its settings depend on the device. Each lies in memory as its weight does."""
        weights = [weight for group in self.adam.param_groups for weight in group["params"]]
        for index, saved in state_dict["adam"]["state"].items():
            weight = weights[index]
            moments = {name: torch.empty_like(weight).copy_(saved[name]) for name in ("exp_avg", "exp_avg_sq")}
            self.adam.state[weight] = {"step": saved["step"].to(weight.device, torch.float32, copy=True), **moments}


class Fast(Optimizer):
    """Muon for the inner convolutions, and Adam at half the rate for the rest.

    `torch.optim.Muon` takes no convolution weights and always computes in BF16, which most CPUs only emulate.
    """

    def __init__(self, model: Model, recipe: Recipe, dtype: torch.dtype = torch.float32) -> None:
        self.dtype = dtype if dtype == torch.bfloat16 else torch.float32
        shares, rest = rates(model, recipe), {}
        self.groups: dict[torch.Size, list[nn.Parameter]] = defaultdict(list)  # one batched product a shape
        for weight, share in shares.items():
            if weight.dim() == 4 and all(weight is not layer.weight for layer in model.outer):
                self.groups[weight.shape].append(weight)
            else:
                rest[weight] = share / 2
        super().__init__(list(shares), recipe, rest, beta=0.99)
        self.momenta = [self.rate.new_zeros(len(group), s[0], s[1:].numel()) for s, group in self.groups.items()]
        self.shares = [self.rate.new_tensor([[[shares[w]]] for w in group]) for group in self.groups.values()]

    def schedule(self, step: int, progress: float) -> None:
        self.param_groups[0]["lr"] = self.recipe.rate(step, progress)
        super().schedule(step, progress)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        super().step()
        overflowed = getattr(self, "found_inf", None)
        for group, momentum, share in zip(self.groups.values(), self.momenta, self.shares, strict=True):
            # Channels last, as the weights lie in memory. The order of the columns does not matter to Muon.
            weights = [weight.permute(0, 2, 3, 1) for weight in group]
            gradient = torch.stack([gradient_of(weight).permute(0, 2, 3, 1) for weight in group]).flatten(2)
            rate = self.rate * share
            if overflowed is not None:  # such a step changes nothing
                gradient = torch.where(overflowed > 0, momentum, gradient / vars(self)["grad_scale"])
                rate = rate * (overflowed == 0)
            update = orthogonalize(gradient.lerp_(momentum.lerp_(gradient, 1 - MOMENTUM), MOMENTUM), self.dtype)
            size = 0.2 * max(gradient.shape[1:]) ** 0.5  # makes an update about as large as Adam's
            new = torch.stack(weights)
            new.flatten(2).mul_(1 - rate * self.recipe.decay).addcmul_(update, rate, value=-size)
            torch._foreach_copy_(weights, new.unbind())

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"momenta": self.momenta, "channels_last": True}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for shape, momentum, saved in zip(self.groups, self.momenta, state_dict["momenta"], strict=True):
            if not state_dict.get("channels_last"):  # checkpoint format 1
                saved = saved.view(-1, *shape).permute(0, 1, 3, 4, 2).flatten(2)
            momentum.copy_(saved)


class Paper(Optimizer):
    """Adam, its rate halved when the training loss stops falling, down to a fifth (5e-4 to 1e-4)."""

    def __init__(self, model: Model, recipe: Recipe) -> None:
        weights = list(rates(model, recipe))
        super().__init__(weights, recipe, dict.fromkeys(weights, 1.0), beta=0.999)
        self.plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(self, factor=0.5, patience=5, min_lr=recipe.lr / 5)
        self.loss_sum = 0.0

    def note(self, step: int, loss: float) -> None:
        self.loss_sum += loss
        if (step + 1) % PLATEAU_STEPS == 0:
            self.plateau.step(self.loss_sum / PLATEAU_STEPS)
            self.loss_sum = 0.0

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"lr": self.lr, "plateau": self.plateau.state_dict(), "loss_sum": self.loss_sum}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict["plateau"]["min_lrs"] == self.plateau.min_lrs:  # else another --lr starts the schedule again
            self.plateau.load_state_dict(state_dict["plateau"])
            # Runs of pnen 0.1 kept the rate in Adam alone.
            self.param_groups[0]["lr"] = state_dict.get("lr") or state_dict["adam"]["param_groups"][0]["lr"]
        self.loss_sum = state_dict["loss_sum"]


def new_optimizer(model: Model, recipe: Recipe, dtype: torch.dtype = torch.float32) -> Optimizer:
    """`dtype` is the precision of the training."""
    return Paper(model, recipe) if recipe.name == "paper" else Fast(model, recipe, dtype)
