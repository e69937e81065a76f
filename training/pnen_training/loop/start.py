"""The model that a run starts from: a new one, one to fine-tune, or that of the run which it resumes."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnen_runtime.errors import PnenError

from ..checkpoint import Checkpoint, describe_model, read_checkpoint
from ..data.tasks import Task
from ..models.added import add_block, added_blocks, attach, describe_added
from ..models.base import Model
from ..models.copying import copy_of
from ..models.foreign import as_model
from ..models.memory import MemoryUNet, with_memory
from ..models.network import Network
from ..models.presets import as_in_format_2, build_model
from ..models.resizing import resized
from ..models.unet import UNet, UNetConfig
from .request import Request

log = logging.getLogger("pnen")


def find_earlier(request: Request) -> Checkpoint | None:
    """The run to resume, or else the weights to start from."""
    output = request.output
    if output.is_dir():
        raise PnenError(f"{output} is a folder; give the checkpoint a file name")
    module = None if request.module is None else copy_of(request.module)
    if output.exists() and request.resume:
        checkpoint = read_checkpoint(output, module=module)
        if checkpoint.resume is None:
            raise PnenError(f"{output} holds weights but no training state: start from it with --init and another -o")
        return checkpoint
    if output.exists() and not request.overwrite:
        raise PnenError(f"{output} exists: continue it with --resume, or replace it with --overwrite")
    if request.resume:
        log.info("%s does not exist yet, so the run starts at step 0", output)
    if request.init:
        return replace(read_checkpoint(request.init, module=module), resume=None)
    return None if module is None else Checkpoint(as_model(module), Task("pairs"))


def starting_point(request: Request, earlier: Checkpoint | None, task: Task, scale: int) -> Checkpoint:
    """`scale` is that of the data."""
    if earlier is None:
        if request.after:
            raise ValueError("--after belongs to --init with --block pnb")
        return Checkpoint(_new_model(request, task, task.kind.channels, scale), task)
    if earlier.resume:
        _check_same_run(request, task, earlier)
        return earlier
    model, name = _at_scale(earlier.model, scale), request.init or type(request.module).__name__
    if size := _asked_size(request):
        if type(model) is not UNet or added_blocks(model):
            raise ValueError(
                f"--widths and --units resize a unet-pnb without memory or added blocks, which {name} is not"
            )
        model = resized(model, **size)
    elif _asks_for_a_block(request, model):
        if model.scope != "none" and not request.after:
            raise ValueError(f"{name} has a non-local block already; for one more, name its place with --after")
        model = add_block(model, request.after)
        log.info("added the pyramid block after %s", ", ".join(added_blocks(model)))
    return Checkpoint(_for_task(model, task), task, {"init": Path(name).name})


def _new_model(request: Request, task: Task, channels: int, scale: int) -> Model:
    usual: dict[str, Any] = {"channels": channels, "arch": "unet-pnb" if task.kind.remembers else "pnen"}
    return _for_task(build_model(scale=scale, **usual | request.model_options), task)


def _for_task(model: Model, task: Task) -> Model:
    """With memory, if the task needs it."""
    if isinstance(model, MemoryUNet) and not task.kind.remembers:
        raise ValueError(f"a model with memory learns only from clips, so not task {task.name}")
    if isinstance(model, MemoryUNet) or not task.kind.remembers:
        return model
    if not isinstance(model, UNet) or added_blocks(model):
        raise ValueError(f"task {task.name} needs a unet-pnb without added blocks")
    return with_memory(model)


def _asked_size(request: Request) -> dict[str, Any]:
    """The widths and units that a U from `--init` is to get, and whether it is to lose its block."""
    size = {name: value for name, value in request.model_options.items() if name in ("widths", "units")}
    size |= {"block": "none"} if size and request.model_options.get("block") == "none" else {}
    if size and (request.after or request.model_options not in (size, {**size, "arch": "unet-pnb"})):
        raise ValueError("with --init, --widths and --units go with no other model option but --block none")
    return size


def _asks_for_a_block(request: Request, model: Model) -> bool:
    """By `--block`, or by `--arch`, as in memnet-pnb for a MemNet. Any other model option is an error."""
    asking = {"block": "pnb", "arch": f"{describe_model(model)['family']}-pnb"}
    if other := next((name for name, value in request.model_options.items() if asking.get(name) != value), None):
        raise ValueError(f"--init and --module go with --block pnb, or a U's --widths and --units; leave out --{other}")
    if request.after and not request.model_options:
        raise ValueError("--after belongs to --init with --block pnb")
    return bool(request.model_options)


def _at_scale(model: Model, scale: int) -> Model:
    """A model that enlarges at its very end keeps its body for another scale, and gets new exits."""
    if not (isinstance(model, Network) and model.reads_input) or model.config.scale in (1, scale) or scale == 1:
        return model
    other = type(model)(replace(model.config, scale=scale, fold=scale))
    for block in describe_added(model):
        attach(other, **block)
    shapes = {name: tensor.shape for name, tensor in other.state_dict().items()}
    other.load_state_dict({k: v for k, v in model.state_dict().items() if v.shape == shapes.get(k)}, strict=False)
    return other


def _check_same_run(request: Request, task: Task, resumed: Checkpoint) -> None:
    if task != resumed.task:
        raise PnenError(f"{request.output} was trained for {resumed.task}, not {task}")
    if request.recipe_options.get("name") not in (None, resumed.history["recipe"]["name"]):
        raise PnenError(f"{request.output} was started with --recipe {resumed.history['recipe']['name']}")
    if request.freeze and resumed.history["recipe"].get("backbone_rate", 1):
        raise PnenError(f"{request.output} was started without --freeze")
    if request.model_options and not _has_the_model(request, task, resumed.model):
        raise PnenError(f"{request.output} holds another model: repeat all its model options, or give none")


def _has_the_model(request: Request, task: Task, model: Model) -> bool:
    if added := added_blocks(model):
        return _asks_for_a_block(request, model) and added.keys() >= set(request.after)
    config = model.config
    if request.init and isinstance(config, UNetConfig) and (size := _asked_size(request)):
        found = {"widths": (config.width, *config.widths), "units": config.units}
        keeps_block = size.pop("block", None) and config.block
        return not keeps_block and all(tuple(asked) == found[name] for name, asked in size.items())
    asked = _new_model(request, task, config.channels, config.scale).config
    if isinstance(asked, UNetConfig) and isinstance(config, UNetConfig) and not config.exact:
        return config in as_in_format_2(asked)
    return asked == config
