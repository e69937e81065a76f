"""OpenVINO's own package as a peer, without libpnen around it."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pnen_runtime.openvino_package import compiled
from pnen_runtime.tiles import Network

INSTALL = "pip install --no-deps openvino"


def is_installed() -> bool:
    return find_spec("openvino") is not None


def open_graph(path: Path, shape: tuple[int, ...], precision: str, threads: int) -> Network:
    """The graph compiled for one shape."""
    request = compiled(path.read_bytes(), precision, threads, shape)
    return lambda batch: np.asarray(request.infer([batch], share_inputs=True, share_outputs=True)[0])
