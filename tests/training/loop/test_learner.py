"""What a GPU needs of a step, rehearsed on the CPU. None of this says that it runs on one; `tests/gpu` does."""

import contextlib
from dataclasses import replace
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch
from tiny import lively, noise
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from pnen_training.data.batches import Patches
from pnen_training.data.pairs import Pair
from pnen_training.data.tasks import Task
from pnen_training.devices import Team
from pnen_training.loop.graphs import Replayed
from pnen_training.loop.learner import Learner
from pnen_training.loop.lessons import lesson_for
from pnen_training.models.copying import copy_on
from pnen_training.models.memory import with_memory
from pnen_training.recipe import default_recipe, for_gpu, unet_recipe

CPU = torch.device("cpu")
CASES = ["dejpeg", "l0", "denoise-video", "paper"]


def new_learner(case, dtype=torch.float32):
    if case == "paper":
        task, model = "denoise", lively("pnen", "paper", width=8)
        recipe = replace(default_recipe("paper", task, 1, 20), patch=16, batch=2)
    else:
        task, model = case, lively("unet-pnb", width=8, units=(1, 0), blocks=None)
        model = with_memory(model) if task == "denoise-video" else model
        recipe = replace(unet_recipe(task, 2, 32, 20), patch=116 if task == "l0" else 32, batch=2, most_trimmed=0)
    image, recipe = noise(128, 128, 3), replace(recipe, early_share=0)
    patches = Patches([Pair(Path(), image, image)], Task(task), recipe, 0)
    return Learner(lesson_for(copy_on(model, CPU).train(), patches, dtype), recipe, Team(CPU))


def take(learner, steps):
    recipe = learner.lesson.patches.recipe
    draw = learner.lesson.drawing(recipe, 0, 0)
    return torch.stack([learner.take(step, step / recipe.steps, recipe, draw(step)) for step in steps])


class Recording(TorchDispatchMode):
    """As a CUDA graph: it replays the very operators on the very tensors, and Python has no more say.

    It refuses what would wait for the device, or be copied from the host.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.changed = [], {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        assert not waits and "lift_fresh" not in func.name(), func
        if func.namespace == "profiler":
            return func(*args, **kwargs or {})
        named = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | (kwargs or {})
        for argument in func._schema.arguments:
            if (argument.alias_info and argument.alias_info.is_write) or argument.name.startswith("running_"):
                for tensor in filter(torch.is_tensor, tree_leaves(named.get(argument.name))):
                    self.changed.setdefault(id(tensor), (tensor, tensor.detach().clone()))
        result = func(*args, **kwargs or {})
        self.calls.append((func, *tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs or {}, result))))
        return result

    @contextlib.contextmanager
    def capturing(self, *_, **__):
        with self:
            yield
        for tensor, before in reversed(self.changed.values()):  # a capture runs nothing
            tensor.data.copy_(before)

    def replay(self):
        for func, args, kwargs, results in self.calls:
            if not func.is_view:
                for place, value in zip(tree_leaves(results), tree_leaves(func(*args, **kwargs)), strict=True):
                    if torch.is_tensor(place) and place.data_ptr() != value.data_ptr():
                        place.data.copy_(value)


@pytest.mark.parametrize(("case", "dtype"), [*((case, torch.float32) for case in CASES), ("dejpeg", torch.float16)])
def test_a_replayed_step_waits_for_nothing_and_equals_the_eager_one(monkeypatch, case, dtype):
    eager, replayed = new_learner(case, dtype), new_learner(case, dtype)
    for name in "Stream", "graph_pool_handle", "current_stream", "stream":
        monkeypatch.setattr(torch.cuda, name, MagicMock())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Recording)
    monkeypatch.setattr(torch.cuda, "graph", Recording.capturing)
    replayed.run, steps = Replayed(replayed.whole_step), range(10 if case in ("l0", "denoise-video") else 5)
    assert torch.equal(take(eager, steps), take(replayed, steps))
    assert len(replayed.run.graphs) == (2 if case == "l0" else 1)  # every second step has a moved patch
    torch.testing.assert_close(replayed.model.state_dict(), eager.model.state_dict(), rtol=0, atol=0)


def test_the_model_and_its_loss_compile_without_a_break():
    eager, compiled = new_learner("dejpeg"), new_learner("dejpeg")
    compiled.lesson.loss = torch.compile(compiled.lesson.loss, fullgraph=True, backend="eager")
    torch.testing.assert_close(take(compiled, range(2)), take(eager, range(2)))


@pytest.mark.parametrize("case", ["dejpeg", "paper"])
def test_a_step_that_overflows_changes_no_weight_and_lowers_the_scale(case):
    learner = new_learner(case, torch.float16)
    assert isinstance(learner.optimizer, torch.optim.Optimizer)
    learner.scaler.load_state_dict(learner.scaler.state_dict() | {"scale": 2.0**60})
    before = [weight.detach().clone() for weight in learner.model.parameters()]
    take(learner, [0])
    assert learner.scaler.get_scale() == 2.0**59 and all(map(torch.equal, before, learner.model.parameters()))
    learner.scaler.update(64.0)
    take(learner, [1])
    assert all(weight.isfinite().all() for weight in learner.model.parameters())
    assert not torch.equal(before[0], next(learner.model.parameters()))


def test_a_gpus_batches_come_in_few_sizes():
    recipe, image = for_gpu(replace(unet_recipe("denoise", 2, 64, None), batch=1), 1), noise(128, 128, 1)
    patches = Patches([Pair(Path(), image, image)], Task("pairs"), recipe, 0)
    assert {side for step in range(100) for side in patches.batch(step, 0)[0].shape[2:]} == {128, 107, 86, 65}


def test_plain_tensor_attributes_move_to_the_device():
    module = nn.Conv2d(3, 3, 1)
    module.mean, module.tables = torch.ones(3), {"levels": [torch.ones(2)]}
    moved = copy_on(module, torch.device("meta"))
    assert moved.mean.is_meta and moved.tables["levels"][0].is_meta and moved.weight.is_meta
    assert module.mean.is_cpu and module.tables["levels"][0].is_cpu
