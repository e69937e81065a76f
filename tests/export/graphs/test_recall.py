"""A model with memory: its flow and its gates on each instruction set, and in standard operators."""

import numpy as np
import pytest
import torch
from kernel_paths import run
from tiny import noise, pan, planes, remembering

from pnen_export.graphs.kernels import KernelWriter
from pnen_export.graphs.recall import PASSES
from pnen_export.graphs.writer import GraphWriter
from pnen_export.sources.onnx_session import open_session
from pnen_export.sources.tracing import trace
from pnen_export.sources.tracing.remembering import WithState
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_training.models.flow import warp

HEADER = GraphHeader(ModelSpec("", 3, 1, "none", 1, 1), "fp32", 1)
SIZES = (1, 1), (7, 131), (101, 50)


@torch.no_grad()
def cases(model):
    """Two images a batch: one with a last frame, and one without."""
    channels = model.config.channels
    for size in SIZES:
        frame, last = pan(2, *size, channels)
        state = np.dstack([last, last + noise(*size, channels) / 20, 0.5 + noise(*size, 1) / 2])
        states = state, np.zeros_like(state)
        batch = torch.from_numpy(np.concatenate([planes(np.dstack([frame, state])) for state in states]))
        yield batch.numpy(), model.advance(batch[:, :channels], batch[:, channels:])[1].numpy()


@pytest.mark.parametrize("channels", [3, 1])
def test_the_kernels_do_all_around_the_u(path, channels):
    model = remembering(channels)
    graph = KernelWriter(trace(WithState(model))).model(HEADER)
    assert {node.op_type for node in graph.graph.node} <= {"Recall", "Chain", "FusedConv", "Pipeline"}
    for batch, expected in cases(model):
        found, again = (path.run_graph(graph.SerializeToString(), {"input": batch}, path.precision, n) for n in (1, 3))
        assert psnr(found, expected) >= (90 if path.precision == "fp32" else 50) and np.array_equal(found, again)


@pytest.mark.parametrize("spread", [0.4, 3, 200])
def test_the_warp_follows_any_flow_however_rough_and_far(path, spread):
    torch.manual_seed(0)
    image, flow = torch.rand(1, 10, 21, 45), torch.randn(1, 2, 21, 45) * spread
    found = run(path, "Recall", [image, flow], **{"pass": PASSES.index("warp"), "size": 1})
    torch.testing.assert_close(found, warp(image[:, 3:9].double(), flow.double()).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", PASSES)
def test_a_pass_refuses_inputs_that_do_not_fit(path, name):
    with pytest.raises(Exception, match="do not fit its pass"):
        run(path, "Recall", [torch.rand(1, 5, 9, 9), torch.rand(1, 2, 3, 3)], **{"pass": PASSES.index(name), "size": 1})


def test_standard_operators_give_the_same():
    model = remembering()
    session = open_session(GraphWriter(trace(WithState(model)), "portable").model(HEADER), "")
    for batch, expected in cases(model):
        assert psnr(session(batch)[0], expected) >= 90
