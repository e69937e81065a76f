"""One step of training: the loss, its gradients, and the optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..devices import Team
from ..models.network import Network
from ..recipe import Recipe
from .graphs import Replayed, Tensors
from .lessons import PatchLesson
from .optimizers import gradient_of, new_optimizer


class Learner:
    def __init__(self, lesson: PatchLesson, recipe: Recipe, team: Team) -> None:
        self.lesson, self.model, self.team = lesson, lesson.model, team
        self.optimizer = new_optimizer(self.model, recipe, lesson.dtype)
        self.scaler = torch.amp.GradScaler(team.device.type, enabled=lesson.dtype == torch.float16)
        # Someone else's `forward` may branch or draw numbers in Python, which a graph would freeze in silence.
        captured = team.device.type == "cuda" and isinstance(self.model, Network)
        self.run: Callable[..., Tensors] = Replayed(self.whole_step) if captured else self.whole_step

    def whole_step(self, recipe: Recipe, *inputs: Tensor) -> Tensors:
        """Nothing here may wait for the device, or depend on a Python value other than `recipe`."""
        self.optimizer.zero_grad()
        loss, *results = self.lesson.loss(recipe, *inputs)
        self.scaler.scale(loss).backward()
        loss = loss.detach().clone()
        if self.team.size > 1:
            self.team.average([loss, *map(gradient_of, self.optimizer.weights)])
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return loss, *results

    def take(self, step: int, progress: float, recipe: Recipe, drawn: Any) -> Tensor:
        """Returns the team's mean loss, on the device. `recipe` is that of the run's present stage."""
        self.optimizer.schedule(step, progress)
        loss, *results = self.run(recipe, *self.lesson.inputs(step, drawn))
        self.lesson.keep(step, *results)
        return loss

    def close(self) -> None:
        """NCCL cannot shut down while a graph holds one of its exchanges."""
        if isinstance(self.run, Replayed):
            self.run.graphs.clear()

    def state_dict(self) -> dict[str, Any]:
        states = {"optimizer": self.optimizer.state_dict(), "scaler": self.scaler.state_dict()}
        return {"weights": self.model.state_dict(), **states, **self.lesson.state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["weights"])
        self.optimizer.load_state_dict(state["optimizer"])
        if state.get("scaler"):
            self.scaler.load_state_dict(state["scaler"])
        for name, tensor in self.lesson.state().items():
            if self.team.rank == 0 and state[name].shape == tensor.shape:  # else the clips start afresh
                tensor.copy_(state[name])
