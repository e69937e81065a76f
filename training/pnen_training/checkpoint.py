"""Checkpoints: one file of plain data that describes its own model. `docs/formats.md` has the layout."""

import io
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pnen_runtime.atomic import atomic_write
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.shipped import resolve

from .choices import SCOPES
from .data.tasks import Task
from .models.added import NAME as ADDED
from .models.added import added_blocks, attach, describe_added
from .models.base import Model
from .models.foreign import ForeignModel, as_model
from .models.presets import describe, rebuild
from .models.published import OWN_NETWORK, from_weights, into_module
from .weight_files import read_weights

FORMAT = "pnen-checkpoint"
FORMAT_VERSION = 3

FOREIGN = "foreign"
"""The family of a network that is not ours."""


@dataclass
class Checkpoint:
    model: Model
    task: Task
    history: dict[str, Any] = field(default_factory=dict)
    """How the weights came about: step, validation PSNR, recipe and so on."""
    resume: dict[str, Any] | None = None
    """What `pnen-train --resume` needs."""


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": describe_model(checkpoint.model),
        "weights": {name: _compact(tensor) for name, tensor in checkpoint.model.state_dict().items()},
        "task": {key: value for key, value in asdict(checkpoint.task).items() if value is not None},
        "history": checkpoint.history,
        "resume": checkpoint.resume,
    }
    buffer = io.BytesIO()  # torch.save turns a full disk into an unrelated RuntimeError
    torch.save(content, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def describe_model(model: Model) -> dict[str, Any]:
    """As the plain data that a checkpoint stores."""
    plain = {"family": FOREIGN, **asdict(model.config)} if isinstance(model, ForeignModel) else describe(model.config)
    return plain | ({"added": added} if (added := describe_added(model)) else {})


def _compact(tensor: Tensor) -> Tensor:
    """Half the bytes where that loses nothing."""
    tensor = tensor.cpu().contiguous()
    return tensor.half() if tensor.is_floating_point() and torch.equal(tensor.half().float(), tensor) else tensor


def read_checkpoint(
    source: str | os.PathLike[str], attention: str = "window", module: nn.Module | None = None
) -> Checkpoint:
    """Open a checkpoint, published weights, or a shipped model by name. Never runs code from the file.

    The weights of a user's own network are loaded into `module`, since no file holds its code.
    """
    if attention not in SCOPES:
        raise ValueError(f"attention must be 'window' or 'global', got {attention!r}")
    path = resolve(source, ".pt")
    content = read_weights(path)
    if not isinstance(content, dict) or not content or not any(isinstance(key, str) for key in content):
        raise PnenError(f"{path} is a PyTorch file, but holds a {type(content).__name__} and no named weights")
    if isinstance(content.get("format"), str) and content["format"] == FORMAT:
        checkpoint = _ours(content, path, module)
    else:  # nothing is known of what it does to an image, which is what the task `pairs` stands for
        model = from_weights(content, str(path)) if module is None else into_module(content, str(path), module)
        checkpoint = Checkpoint(model, Task("pairs"))
    for name, tensor in checkpoint.model.state_dict().items():
        if not tensor.isfinite().all():
            raise PnenError(f"{path} holds NaN or infinite weights in {name}")
    if module is None:
        checkpoint.model.set_scope(attention)
    return checkpoint


def _ours(content: dict[str, Any], path: Path, module: nn.Module | None) -> Checkpoint:
    try:
        if content["format_version"] > FORMAT_VERSION:
            raise PnenError(
                f"{path} has checkpoint format {content['format_version']}, and this pnen reads up to "
                f"{FORMAT_VERSION}: upgrade pnen"
            )
        with torch.random.fork_rng([]):  # building draws random weights; the caller's seed should not notice
            model = _rebuilt(dict(content["model"]), content["weights"], path, module)
        model.load_state_dict(content["weights"])
        return Checkpoint(model.eval(), Task(**content["task"]), content["history"], content["resume"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        what = "a damaged checkpoint" if module is None else f"not a checkpoint of this {type(module).__name__}"
        raise PnenError(f"{path} is {what} ({type(error).__name__}: {first_line(error)})") from error


def _rebuilt(description: dict[str, Any], weights: dict[str, Tensor], path: Path, module: nn.Module | None) -> Model:
    added = description.pop("added", ())
    model: Model
    if module is not None:
        model = as_model(module)
    elif description["family"] != FOREIGN:
        model = rebuild(description)
    elif description["published"]:
        backbone = {key.removeprefix("network."): value for key, value in weights.items() if f".{ADDED}." not in key}
        model = from_weights(backbone, str(path))
    else:
        raise PnenError(
            f"{path} holds the weights of your own {description['architecture']}, but not its code: name that with "
            "--module FILE.py:NAME"
        )
    for block in added:
        if block["after"] not in added_blocks(model):
            attach(model, **block)
    return model


def load_checkpoint(source: str | os.PathLike[str], attention: str = "window") -> Model:
    """The model in a file, or a shipped one by name, in eval mode: N×C×H×W in [0, 1] in and out."""
    return read_checkpoint(source, attention).model


def save_checkpoint(model: Model, path: str | os.PathLike[str], task: str = "pairs", **options: float) -> None:
    """Store a model from `build_model` or `load_checkpoint` that you trained yourself, for the commands to use."""
    if not isinstance(model, Model):
        raise PnenError(
            f"a checkpoint holds only a model from build_model or load_checkpoint, not a {type(model).__name__}; "
            f"{OWN_NETWORK}"
        )
    write_checkpoint(Path(path), Checkpoint(model, Task(task, options)))
