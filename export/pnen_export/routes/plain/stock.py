"""A module's graph, from PyTorch's own exporter."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import numpy as np
import torch
from onnx import ModelProto, numpy_helper
from torch import Tensor, nn

from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.exports.spec import SETTING
from pnen_training.models.copying import copy_of
from pnen_training.models.foreign import ForeignModel

from ...sources.theirs.onnx_file import graphs_in, set_ends
from ...sources.tracing.settings import settings_from

OPSET = 18
"""The oldest that the exporter writes without converting."""


class _Bare(nn.Module):
    """With its settings as inputs. A published network loses its wrapper's padding, which our ends do for any size."""

    def __init__(self, module: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.network, self.names = module.network if isinstance(module, ForeignModel) else module, names
        self.call: Callable[..., Tensor] | None = module.call if isinstance(module, ForeignModel) else None

    def forward(self, image: Tensor, values: list[Tensor]) -> Tensor:
        with settings_from(lambda _, name, __: values[self.names.index(name)].view(1, 1, 1, 1)):
            return self.call(self.network, image) if self.call else self.network(image)


@contextmanager
def quietly() -> Iterator[None]:
    """The exporter prints and logs each attempt, and whole graphs when one fails."""
    earlier = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(earlier)


def stock_graph(module: nn.Module, shape: tuple[int, ...], settings: Mapping[str, float], any_size: bool) -> ModelProto:
    """`shape` is that of an image that the module takes."""
    names = [SETTING + name for name in settings]
    example = torch.rand(shape), [torch.tensor([value]) for value in settings.values()]
    axes = (dict.fromkeys((2, 3), torch.export.Dim.AUTO), [None] * len(names)) if any_size else None
    try:
        with quietly():
            bare = _Bare(copy_of(module), list(settings)).eval()
            program = torch.onnx.export(
                bare, example, input_names=["image", *names], opset_version=OPSET, dynamo=True, dynamic_shapes=axes
            )
    except ImportError as error:
        raise PnenError(f"PyTorch's exporter needs {error.name}: install pnen with the extra [export]") from error
    except Exception as error:
        while error.__cause__ and isinstance(error.__cause__, Exception):
            error = error.__cause__
        raise PnenError(f"PyTorch's exporter fails: {first_line(error)}") from error
    assert program
    model = program.model_proto
    empty = {tensor.name for tensor in model.graph.initializer if 0 in tensor.dims}
    for graph in graphs_in(model.graph):
        for node in graph.node:
            if node.op_type == "ScatterND" and node.input[2] in empty:  # as in Swin's masks; OpenVINO refuses it
                node.op_type = "Identity"
                del node.input[1:], node.attribute[:]
            del node.metadata_props[:]  # tracebacks, with the paths of this machine
    model.graph.initializer.extend(
        numpy_helper.from_array(np.array([value], np.float32), SETTING + name) for name, value in settings.items()
    )
    set_ends(model, "image", model.graph.output[0].name)
    return model
