"""Checkpoints: one file of plain data that describes its own model. `docs/formats.md` has the layout."""

import io
import os
import pickle
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pnen_runtime.atomic import atomic_write
from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.shipped import resolve

from .choices import SCOPES
from .data.tasks import Task
from .models.network import Network
from .models.presets import describe, rebuild

FORMAT = "pnen-checkpoint"
FORMAT_VERSION = 3

OWN_NETWORK = "to deploy a network of your own, load it in Python and call pnen_export.export (docs/own-network.md)"


@dataclass
class Checkpoint:
    model: Network
    task: Task
    history: dict[str, Any] = field(default_factory=dict)
    """How the weights came about: step, validation PSNR, recipe and so on."""
    resume: dict[str, Any] | None = None
    """What `pnen-train --resume` needs."""


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": describe(checkpoint.model.config),
        "weights": {name: _compact(tensor) for name, tensor in checkpoint.model.state_dict().items()},
        "task": {"name": checkpoint.task.name, "options": dict(checkpoint.task.options)},
        "history": checkpoint.history,
        "resume": checkpoint.resume,
    }
    buffer = io.BytesIO()  # torch.save turns a full disk into an unrelated RuntimeError
    torch.save(content, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def _compact(tensor: Tensor) -> Tensor:
    """Half the bytes where that loses nothing."""
    tensor = tensor.cpu().contiguous()
    return tensor.half() if tensor.is_floating_point() and torch.equal(tensor.half().float(), tensor) else tensor


def read_checkpoint(source: str | os.PathLike[str], attention: str = "window") -> Checkpoint:
    """Open a file or a shipped model by name. Never runs code from the file."""
    if attention not in SCOPES:
        raise ValueError(f"attention must be 'window' or 'global', got {attention!r}")
    path = resolve(source, ".pt")
    content = _unpickle(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise PnenError(f"{path} is a PyTorch file, but not a pnen checkpoint; {OWN_NETWORK}")
    try:
        if content["format_version"] > FORMAT_VERSION:
            raise PnenError(
                f"{path} has checkpoint format {content['format_version']}, and this pnen reads up to "
                f"{FORMAT_VERSION}: upgrade pnen"
            )
        with torch.random.fork_rng([]):  # building draws random weights; the caller's seed should not notice
            model = rebuild(content["model"])
        model.load_state_dict(content["weights"])
        checkpoint = Checkpoint(model.eval(), Task(**content["task"]), content["history"], content["resume"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise PnenError(f"{path} is a damaged checkpoint ({type(error).__name__}: {first_line(error)})") from error
    for name, tensor in model.state_dict().items():
        if not tensor.isfinite().all():
            raise PnenError(f"{path} holds NaN or infinite weights in {name}")
    model.set_scope(attention)
    return checkpoint


def _unpickle(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load skips the checksums, and would load flipped bits as weights
                raise PnenError(f"{path} is a damaged checkpoint: its checksums do not match")
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise PnenError(f"cannot read checkpoint {path}: {first_line(error)}") from error
    except pickle.UnpicklingError as error:
        raise PnenError(
            f"{path} is not a pnen checkpoint: it holds Python objects, which are never loaded; {OWN_NETWORK}"
        ) from error
    except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError) as error:
        raise PnenError(f"{path} is truncated, or is not a pnen checkpoint; {OWN_NETWORK}") from error


def load_checkpoint(source: str | os.PathLike[str], attention: str = "window") -> Network:
    """The model in a checkpoint file, or a shipped one by name, in eval mode: N×C×H×W in [0, 1] in and out."""
    return read_checkpoint(source, attention).model


def save_checkpoint(model: Network, path: str | os.PathLike[str], task: str = "pairs", **options: float) -> None:
    """Store a model from `build_model` that you trained yourself, so that the commands can use it."""
    if not isinstance(model, Network):
        raise PnenError(
            f"a checkpoint holds only a model from build_model, not a {type(model).__name__}; {OWN_NETWORK}"
        )
    write_checkpoint(Path(path), Checkpoint(model, Task(task, options)))
