"""Reading a file of tensors without running code from it, and saying what a file is when it is something else."""

import pickle
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from pnen_runtime.errors import PnenError, first_line

from . import unpickling
from .state_dicts import state_dicts

_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"
_ONNX = rb"\x08[\x03-\x0f][\x12\x1a\x28\x3a]"
"""Its IR version, and then one of the fields that can follow."""
_OTHERS = {
    rb"\Z": "empty: its download or copy may have been truncated",
    rb"PK\x03\x04|\x80[\x02-\x05]|....\0{4}\{": "a PyTorch file or an archive, not an ONNX graph",
    rb"version https://git-lfs": "a Git LFS pointer, not the weights: fetch them with git lfs pull",
    rb"\s*<(!doctype|html|\?xml)": "a web page, not the weights: download the file itself",
    rb"\x89PNG|\xff\xd8\xff|GIF8|RIFF....WEBP|II\*\x00|MM\x00\*": "a picture, not a model",
    rb"\x89HDF": "an HDF5 file, as Keras writes: convert it to ONNX",
    rb"7767517": "an ncnn model: give its .pth or .onnx instead",
    rb"\x1f\x8b|7z\xbc\xaf|Rar!": "an archive: unpack it first",
    rb'\s*\{\s*"format": "pnen-export"': "an export's manifest, not weights",
}


def is_onnx(path: Path) -> bool:
    """By its name, unless it is a PyTorch archive."""
    return path.suffix.lower() == ".onnx" and not zipfile.is_zipfile(path)


def read_weights(path: Path) -> Any:
    """What `torch.save` or safetensors stored there. The content decides, not the name."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
        if start[8:9] == b"{" and not any(start[4:8]):  # a length, then that much JSON
            return _safetensors(path)
        if start.startswith((_ZIP, _PICKLE)):
            return _unpickled(path, zipped=start.startswith(_ZIP))
    except OSError as error:
        raise PnenError(f"cannot read checkpoint {path}: {first_line(error)}") from error
    if re.match(_ONNX, start):
        raise PnenError(f"{path} is an ONNX graph, not weights; to export it, name it with .onnx")
    raise PnenError(f"{path} is {what_it_is(path, 'not a pnen checkpoint, nor a PyTorch or safetensors file')}")


def what_it_is(path: Path, otherwise: str) -> str:
    """For a file that is not what its name says."""
    with path.open("rb") as file:
        start = file.read(64)
    known = (what for pattern, what in _OTHERS.items() if re.match(pattern, start, re.DOTALL | re.IGNORECASE))
    return next(known, otherwise)


def _safetensors(path: Path) -> Any:
    try:
        from safetensors import SafetensorError
        from safetensors.torch import load_file
    except ModuleNotFoundError as error:
        raise PnenError(f"{path} is a safetensors file: install pnen with the extra [import]") from error
    try:
        return load_file(path)
    except SafetensorError as error:
        raise PnenError(f"{path} is a truncated or damaged safetensors file: {first_line(error)}") from error


def _unpickled(path: Path, zipped: bool) -> Any:
    try:
        if zipped:
            _check_archive(path)
        with warnings.catch_warnings(action="ignore"):
            with suppress(pickle.UnpicklingError):
                return torch.load(path, map_location="cpu", weights_only=True)
            content = torch.load(path, map_location="cpu", weights_only=False, pickle_module=unpickling)
    except (PnenError, OSError):
        raise
    except Exception as error:  # a damaged pickle can raise anything
        raise PnenError(f"{path} is a truncated or damaged PyTorch file") from error
    # A stand-in does no harm among someone else's notes, but a run cannot resume from one.
    if not isinstance(content, dict) or not state_dicts(content) or {"format_version", "resume"} <= content.keys():
        raise PnenError(f"{path} holds Python objects, which are never loaded: save only the state_dict()")
    return content


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist()}
        if "constants.pkl" in names:
            raise PnenError(
                f"{path} is a TorchScript program, which is never run: save its state_dict(), or an ONNX file"
            )
        if "data.pkl" not in names:
            raise PnenError(f"{path} is a zip archive, not a PyTorch file: unpack it first")
        if archive.testzip():  # torch.load skips the checksums, and would load flipped bits as weights
            raise PnenError(f"{path} is a damaged checkpoint: its checksums do not match")
