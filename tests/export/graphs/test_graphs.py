"""Every architecture and variant, in every form of graph, against PyTorch."""

import numpy as np
import onnx
import pytest
import torch
from own_networks import random_network
from tensorrt_support import unsupported
from tiny import lively, noise, open_graph

from pnen_calibration.simulation import FP32, Precisions, simulate
from pnen_export.graphs.kernels import KernelWriter
from pnen_export.graphs.writer import GraphWriter
from pnen_export.sources.onnx_session import add_kernels, onnxruntime
from pnen_export.sources.tracing import trace
from pnen_runtime.backends import probe_kernels
from pnen_runtime.errors import Unavailable
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_training.evaluation.predictors import run_batch, run_model
from pnen_training.loop.loss import training_loss
from pnen_training.loop.optimizers import new_optimizer
from pnen_training.recipe import default_recipe

HEADER = GraphHeader(ModelSpec("pairs", 3, 1, "window", 1, 1), "fp32", 1)
VARIANTS = [
    *(
        {"preset": preset, "attention": scope}
        for preset in ("small", "paper", "released")
        for scope in ("window", "global")
    ),
    {"block": "none", "deeper": True},
    {"block": "nlb"},
    {"block": "nlb", "preset": "released", "attention": "global"},
    {"block": "apnb"},
    {"block": "apnb", "preset": "paper", "attention": "global"},
    *({"scales": scales} for scales in ([2], [4], [8], [2, 4], [2, 8], [4, 8])),
    {"preset": "paper", "pyramid": "recursive", "scale": 2},
    *(
        {"arch": arch, **options}
        for arch in ("memnet", "rdn")
        for options in (
            {"channels": 1},
            {"deeper": True, "scale": 4},
            {"block": "nlb", "scale": 2},
            {"block": "pnb", "blocks": 6, "channels": 1},
            {"block": "pnb", "preset": "released", "scale": 3},
        )
    ),
]


def label(options):
    return "-".join(f"{name}={value}" for name, value in options.items())


def session(model, kernels=False):
    ort = onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = 2
    if kernels:
        try:
            probe_kernels()
        except Unavailable as reason:
            pytest.skip(str(reason))
        add_kernels(options)
    opened = ort.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return lambda batch: opened.run(None, {"input": batch})[0]


@pytest.fixture(scope="module", params=VARIANTS, ids=label)
def trained(request):
    """A model after a training step that moved every weight, its layers, and its results at several sizes."""
    model = lively(width=8, **request.param).train()
    config, recipe = model.config, default_recipe("fast", "l0", 1, 10)
    before = {name: weight.clone() for name, weight in model.named_parameters()}
    outputs = model.outputs(torch.rand(2, config.channels, 24, 24))
    training_loss(outputs, torch.rand_like(outputs[0]), recipe).backward()
    (optimizer := new_optimizer(model, recipe)).schedule(0, 0.5)
    optimizer.step()
    assert [
        name for name, weight in model.named_parameters() if weight.dim() == 4 and torch.equal(weight, before[name])
    ] == []
    wide = 70 // config.scale if config.scale > 1 and not model.reads_input else 131
    batches = [noise(n, config.channels, *size) for n, size in ((1, (1, 1)), (2, (7, wide)), (1, (wide // 2 + 4, 17)))]
    return model.eval(), trace(model), [(batch, run_batch(model, batch)) for batch in batches]


@pytest.mark.parametrize("form", ["portable", "sdpa", "mha", "kernels"])
def test_each_variant_trains_exports_and_passes_the_fp32_gate(trained, form):
    _, graph, cases = trained
    writer = KernelWriter(graph) if form == "kernels" else GraphWriter(graph, form)
    run = session(writer.model(HEADER), kernels=form == "kernels")
    assert min(psnr(run(batch), expected) for batch, expected in cases) >= 90


def test_the_simulation_is_the_network(trained):
    model, graph, _ = trained
    image = noise(9, 30, model.config.channels)
    assert psnr(simulate(graph, image), run_model(model, image)) >= 100


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_tensorrts_parser_documents_every_operator_type_and_attribute(trained, precision):
    graph = trained[1]
    convolutions = {name: 4.0 for name, layer in graph.layers.items() if layer.learned}
    form, precisions = {
        "fp32": ("portable", FP32),
        "fp16": ("sdpa", Precisions(half=frozenset(graph.body()[:-3]))),
        "int8": ("sdpa", Precisions(frozenset(graph.body()), convolutions)),
    }[precision]
    assert unsupported(GraphWriter(graph, form, precisions).model(HEADER)) == []


@pytest.mark.parametrize("seed", range(16))
@torch.no_grad()
def test_a_random_network_is_itself_in_every_form_and_precision(seed):
    module, channels = random_network(seed) if seed < 12 else random_network(seed, widths=(32, 36))
    graph = trace(module)
    batches = [torch.rand(n, channels, *size) for n, size in ((1, (1, 1)), (2, (37, 50)))]
    results = [
        module(graph.sizes.padded(x).clone())[..., : x.shape[2] * graph.scale, : x.shape[3] * graph.scale]
        for x in batches
    ]
    half = GraphWriter(graph, "sdpa", Precisions(half=frozenset(graph.body())))
    for writer, least in ((GraphWriter(graph, "portable"), 100), (half, 55), (KernelWriter(graph), 100)):
        run = session(writer.model(HEADER), kernels=isinstance(writer, KernelWriter))
        assert min(psnr(run(x.numpy()), y.numpy()) for x, y in zip(batches, results, strict=True)) >= least


def test_the_support_check_notices_what_tensorrt_lacks(exported):
    assert any("MultiHeadAttention" in problem for problem in unsupported(onnx.load(exported / "tiny.fused.onnx")))
    model = onnx.load(exported / "tiny.int8.onnx")
    zero = next(x for x in model.graph.initializer if x.data_type == onnx.TensorProto.INT8)
    zero.raw_data = b"\x03" * len(zero.raw_data)
    assert any("zero point" in problem for problem in unsupported(model))


def test_windows_blend_in_both_directions_at_once(exported):
    batch = noise(1, 3, 150, 170)
    expected = run_batch(lively(), batch)
    for name in ("tiny.onnx", "tiny.fused.onnx"):
        assert psnr(open_graph(exported / "tiny.json", name).run(batch), expected) >= 90


def test_the_portable_graph_is_standard_fp32_with_batchnorm_merged():
    model = GraphWriter(trace(lively(preset="paper")), "portable").model(HEADER)
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    assert {tensor.data_type for tensor in model.graph.initializer} == {onnx.TensorProto.FLOAT, onnx.TensorProto.INT64}
    assert not [node.name for node in model.graph.node if ".norm" in node.name]
    assert [end.name for end in (*model.graph.input, *model.graph.output)] == ["input", "output"]


def test_tensorrt_gets_attention_in_four_dimensions_with_one_head_size():
    model = GraphWriter(trace(lively(preset="paper")), "sdpa").model(HEADER)
    products = [node for node in model.graph.node if node.op_type == "MatMul"][:2]
    names = [*products[0].input, products[1].input[1]]
    model.graph.ClearField("output")
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    tensors = onnxruntime().InferenceSession(model.SerializeToString()).run(names, {"input": noise(1, 3, 64, 100)})
    assert [np.shape(x) for x in tensors] == [(2, 1, 4096, 64), (2, 1, 64, 1024), (2, 1, 1024, 64)]
