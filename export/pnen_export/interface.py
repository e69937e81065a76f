"""`pnen_export.export`: `pnen-export --ckpt` for Python, where it also takes a network of your own."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import nn

from pnen_runtime.cli.values import width_and_height
from pnen_runtime.errors import PnenError
from pnen_training.choices import SCOPES

from .exporter import export_checkpoint, export_module
from .package.triton import write_repository
from .plans import PlanOptions
from .request import CALIBRATIONS, Request, on_device

PathLike = str | os.PathLike[str]


def export(
    model: nn.Module | PathLike,
    output: PathLike | None = None,
    *,
    fp16: bool = False,
    int8: bool = False,
    calibration: str = "percentile",
    images: PathLike | None = None,
    min_psnr: float | None = None,
    attention: str | None = None,
    triton: PathLike | None = None,
    triton_on: str | None = None,
    builder: str = "auto",
    require_tensorrt: bool = False,
    device: int | None = None,
    max_side: int | None = None,
    frames: tuple[int, int] | str | None = None,
    workspace: int | None = None,
    timing_cache: PathLike | None = None,
    hardware_compatible: bool = False,
    version_compatible: bool = False,
    channels: int | None = None,
    scale: int | None = None,
    multiple: int | None = None,
    context: int | None = None,
    value_range: tuple[float, float] | None = None,
    output_range: tuple[float, float] | None = None,
    module: str | None = None,
    take: str | int | None = None,
    settings: Mapping[str, float] | None = None,
) -> Path:
    """Export a module, a file of weights, an ONNX file or a shipped model, check it, and return its manifest's path.

    A module takes N×C×H×W in [0, 1] and gives N×C×sH×sW. It is exported as it runs in eval mode, and left unchanged.
    `output` "out/mine" writes `out/mine.json`, `out/mine.onnx` and so on. If it is a folder or ends in a slash, the
    files go into it, named for the checkpoint or the module's class. The default is beside the checkpoint.

    The keywords are the flags of `pnen-export`. `value_range` is `--range`, and `settings` maps each name of `--set`
    to its value. `channels`, `scale`, `multiple` and `context` are found by trying the model, unless you give them:
    `multiple` is what an image's sides are padded to, and `context` the pixels that a tile reads beyond its part.
    `frames` is a width and a height, as `(1920, 1080)` or "1920x1080".
    Raises PnenError for what cannot be exported, and leaves an earlier export as it was.
    """
    counts = {"channels": channels, "scale": scale, "multiple": multiple, "context": context}
    for name, value in (counts | {"max_side": max_side, "workspace": workspace}).items():
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise ValueError(f"{name} must be a whole number from 1 up, got {value!r}")
    if triton_on not in (None, "cpu", "gpu"):
        raise ValueError(f"triton_on must be 'cpu' or 'gpu', got {triton_on!r}")
    if min_psnr is not None and not 0 < min_psnr < math.inf:
        raise ValueError(f"min_psnr must be above 0, got {min_psnr!r}")
    for name, ends in {"value_range": value_range, "output_range": output_range}.items():
        if ends is not None and not (len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf):
            raise ValueError(f"{name} must be a lowest and a higher value, got {ends!r}")
    settings = {key: float(value) for key, value in (settings or {}).items()}
    if not all(key and isinstance(key, str) and math.isfinite(value) for key, value in settings.items()):
        raise ValueError(f"settings must map names to finite numbers, got {settings!r}")
    if module and isinstance(model, nn.Module):
        raise ValueError("module names the class of a file of weights, so model must be that file")
    if calibration not in CALIBRATIONS:
        raise ValueError(f"calibration must be {' or '.join(CALIBRATIONS)}, got {calibration!r}")
    if attention not in (None, *SCOPES):
        raise ValueError(f"attention must be {' or '.join(SCOPES)}, got {attention!r}")
    if not isinstance(model, nn.Module | str | os.PathLike):
        raise TypeError(f"expected an nn.Module, a checkpoint's path or a shipped name, got {type(model).__name__}")
    if device and torch.cuda.is_initialized():
        raise PnenError(
            "CUDA has started, so it is too late for device=: set CUDA_VISIBLE_DEVICES before Python starts"
        )

    folder, name_of_files = _place(output)
    plan = PlanOptions(
        require_tensorrt,
        max_side,
        workspace,
        _path(timing_cache),
        hardware_compatible,
        version_compatible,
        builder,
        for_triton=triton is not None and triton_on != "cpu",
    )
    source = type(model).__name__.lower() if isinstance(model, nn.Module) else os.fspath(model)
    sizes: dict[str, Any] = {key: int(value) for key, value in counts.items() if value}
    request = Request(
        source, folder, fp16, int8, calibration, _path(images), min_psnr, attention, plan, name_of_files, **sizes
    )
    request = replace(
        request,
        value_range=value_range and (value_range[0], value_range[1]),
        output_range=output_range and (output_range[0], output_range[1]),
        module=module,
        take=None if take is None else str(take),
        settings=settings,
        frames=None if frames is None else _frame_size(frames),
    )
    with on_device(device):
        result = export_module(model, request) if isinstance(model, nn.Module) else export_checkpoint(request)
    if triton is not None:
        write_repository(Path(triton), result.path, result.manifest, triton_on)
    return result.path


def _frame_size(frames: Any) -> tuple[int, int]:
    with suppress(TypeError, ValueError):
        width, height = width_and_height(frames) if isinstance(frames, str) else frames
        if all(isinstance(side, Integral) and int(side) >= 1 for side in (width, height)):
            return int(width), int(height)
    raise ValueError(f"frames must be a width and a height, each a whole number from 1 up, got {frames!r}")


def _path(value: PathLike | None) -> Path | None:
    return None if value is None else Path(value)


def _place(output: PathLike | None) -> tuple[Path | None, str | None]:
    """The folder, and the files' name if `output` has one."""
    if output is None:
        return None, None
    path = Path(output)
    exported_before = Path(f"{path}.json").is_file()
    if os.fspath(output).endswith(("/", os.sep)) or not path.name or (path.is_dir() and not exported_before):
        return path, None
    return path.parent, path.stem if path.suffix.lower() in (".json", ".onnx", ".plan") else path.name
