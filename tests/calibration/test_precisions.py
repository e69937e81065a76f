import logging
from itertools import pairwise

import numpy as np
import onnx
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from tiny import lively, noise, planes

from pnen_calibration.bf16 import choose_for_kernels
from pnen_calibration.fp16 import choose_fp16
from pnen_calibration.int8 import choose_int8
from pnen_calibration.ranges import measure_ranges
from pnen_calibration.samples import Trial, built_in, trials
from pnen_calibration.search import Judge, keep_what_passes
from pnen_calibration.simulation import Precisions, simulate
from pnen_export import export
from pnen_export.cli.export import main
from pnen_export.graphs.writer import GraphWriter
from pnen_export.sources.tracing import trace
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.spec import ModelSpec, Strength
from pnen_runtime.pixels.metrics import psnr
from pnen_training import save_checkpoint
from pnen_training.data.tasks import Task

SAMPLES = {"a": noise(24, 24, 3), "b": noise(16, 30, 3, seed=1)}
TRIALS = trials(SAMPLES, None)


class Residual(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = torch.nn.Conv2d(3, 3, 1, bias=False)
        torch.nn.init.normal_(self.conv.weight, 0, 1e-3)

    def forward(self, x):
        return x + self.conv(x).relu()


@torch.no_grad()
def rescaled(first, second, factor):
    """The same function, with the values between two layers `factor` times larger."""
    first.weight *= factor
    first.bias *= factor
    second.weight /= factor


def test_the_built_in_images_hold_the_extremes():
    samples = built_in(Task("l0"), 3)
    assert (samples["black"].max(), samples["white"].min()) == (0, 1) and samples["noise"].std() > 0.25
    assert {(1, 1, 3), (7, 131, 3)} <= {image.shape for image in samples.values()}


def test_a_healthy_model_is_fp16_throughout_its_body():
    graph = trace(lively())
    precisions, score = choose_fp16(Judge(graph, TRIALS), measure_ranges(graph, TRIALS), 50)
    assert precisions.half == set(graph.body()) and 50 < score < 100


def test_webgpu_gets_a_graph_of_its_own_where_fp16_sums_just_miss_the_gate(tmp_path):
    def fp16_variants(**options):
        found = read_manifest(export(module, tmp_path / "a", fp16=True, builder="none", **options)).variants
        return [next(v for v in found if (v.backend, v.precision) == (x, "fp16")) for x in ("tensorrt", "webgpu")]

    torch.manual_seed(0)
    module = torch.nn.Sequential(*(torch.nn.Conv2d(a, b, 3, padding=1) for a, b in pairwise((3, 4, 64, 4, 3))))
    on_tensor_cores, shared = fp16_variants()
    unchanged, own = fp16_variants(min_psnr=(gate := shared.check.simulated_psnr + 2))
    assert shared.graph == on_tensor_cores.graph == unchanged.graph and own.graph.name == "a.fp16-sums.onnx"
    assert own.check.trusted and own.check.simulated_psnr >= gate


def test_a_checkpoint_that_overflows_plain_fp16_is_rescued(tmp_path, capsys):
    model = lively()
    rescaled(model.dilated[0][2].first, model.dilated[0][2].second, 1e5)
    graph = trace(model)
    assert not np.isfinite(simulate(graph, SAMPLES["a"], Precisions(half=frozenset(graph.body())))).all()

    save_checkpoint(model, tmp_path / "hot.pt")
    assert main(["--ckpt", str(tmp_path / "hot.pt"), "--fp16"]) == 0
    assert "dilated.0.2.first stays in FP32" in capsys.readouterr().err
    assert read_manifest(tmp_path / "hot.json").about["kept_in_fp32"]["fp16"] == [
        "dilated.0.2.first",
        "dilated.0.2.second",
    ]
    typed = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "hot.fp16.onnx")).graph.value_info
    types = {value.name: value.type.tensor_type.elem_type for value in typed}
    assert [types[f"dilated.0.{unit}.first/Conv"] for unit in (1, 2)] == [
        onnx.TensorProto.FLOAT16,
        onnx.TensorProto.FLOAT,
    ]


@torch.no_grad()
def test_attention_whose_scores_overflow_stays_in_fp32(caplog):
    model = lively()
    for layer in (*model.non_local[0].query, *model.non_local[0].key):
        layer.weight *= 50
    graph = trace(model)
    with caplog.at_level(logging.INFO, "pnen"):
        precisions, _ = choose_fp16(Judge(graph, TRIALS), measure_ranges(graph, TRIALS), 20)
    assert set(graph.body()) - precisions.half == {"non_local.0.attention"} and "largest score" in caplog.text


@torch.no_grad()
def test_the_most_sensitive_convolution_goes_back_to_float_first():
    model = lively(block="none")
    first, second = model.exits[0][0], model.exits[0][2]
    first.weight[0] *= 3000  # one loud channel leaves the others a step or two of the shared range
    second.weight[:, 0] /= 3000
    graph = trace(model)
    precisions, score = choose_int8(Judge(graph, TRIALS), measure_ranges(graph, TRIALS), "minmax", 35)
    assert {name for name, layer in graph.layers.items() if layer.learned} - precisions.int8.keys() == {"exits.0.2"}
    assert score >= 35


def test_percentile_ranges_ignore_an_outlier():
    image = noise(200, 200, 3)
    image[0, 0] = 50
    graph = trace(lively(block="none"))
    judge, ranges = Judge(graph, TRIALS), measure_ranges(graph, trials({"spike": image}, None))
    limits = {method: choose_int8(judge, ranges, method, 1)[0].int8["entry"] for method in ("minmax", "percentile")}
    assert limits == pytest.approx({"minmax": 198, "percentile": 2}, rel=0.01)


def test_calibration_covers_the_stretched_range_and_judges_errors_after_shrinking():
    graph, stretched = trace(lively(block="none")), trials(SAMPLES, Strength(0.25, 4, 1))
    plain, wide = (measure_ranges(graph, found)["image.affine"].peak for found in (TRIALS, stretched))
    assert wide == pytest.approx(4 * plain)
    weak, half = stretched["a at strength 4"], Precisions(half=frozenset(graph.body()))
    as_seen, as_computed = (Judge(graph, {"a": trial}).worst(half)[0] for trial in (weak, Trial(weak.image)))
    assert as_computed - as_seen == pytest.approx(20 * np.log10(4), abs=0.1)
    assert list(trials(SAMPLES, Strength(0.25, 4, 1, mixes=True)))[2:] == ["a at strength 4", "b at strength 4"]


@pytest.mark.parametrize("between", ["FLOAT", "FLOAT16"])
def test_the_int8_graph_quantises_per_channel_and_does_what_was_simulated(between):
    graph, image = trace(lively(block="none")), SAMPLES["a"]
    half = Precisions(frozenset(graph.body() if between == "FLOAT16" else ()))
    precisions, _ = choose_int8(Judge(graph, TRIALS), measure_ranges(graph, TRIALS), "minmax", 1, half)
    model = GraphWriter(graph, "sdpa", precisions).model(GraphHeader(ModelSpec("", 3, 1, "none", 1, 1), "int8", 1))
    constants = {x.name: onnx.numpy_helper.to_array(x) for x in model.graph.initializer}
    nodes = [node for node in model.graph.node if node.op_type == "QuantizeLinear"]
    weights = [node for node in nodes if node.input[0] in constants]
    assert len(weights) == sum(layer.learned for layer in graph.layers.values())
    assert all(constants[node.input[1]].shape == constants[node.input[0]].shape[:1] for node in weights)
    types = {x.name: x.type.tensor_type.elem_type for x in onnx.shape_inference.infer_shapes(model).graph.value_info}
    assert {types[node.input[0]] for node in nodes if node not in weights} == {getattr(onnx.TensorProto, between)}
    found = ReferenceEvaluator(onnx.version_converter.convert_version(model, 19)).run(None, {"input": planes(image)})[0]
    exact, simulated = (planes(simulate(graph, image, chosen)) for chosen in (Precisions(), precisions))
    assert 35 < psnr(found, exact) < 70 and psnr(found, exact) == pytest.approx(psnr(simulated, exact), abs=1)


def test_bf16_that_just_misses_its_gate_gives_up_a_few_convolutions():
    judge = Judge(trace(lively("unet-pnb", block="none")), trials({"noise": noise(32, 32, 3)}, None))
    none, score = choose_for_kernels(judge, 0, {})
    few, better = choose_for_kernels(judge, score + 0.5, {})
    assert not none and 0 < len(few) < 8 and better >= score + 0.5
    assert choose_for_kernels(judge, score + 11, {}) == (none, score)


@pytest.mark.parametrize("seed", range(3))
def test_a_costly_network_finds_its_harmful_layer_in_fewer_runs_than_it_has_layers(seed, monkeypatch):
    torch.manual_seed(seed)
    blocks = [Residual() for _ in range(60)]
    with torch.no_grad():
        blocks[harmful := int(torch.randint(60, ()))].conv.weight *= 1000
    judge = Judge(trace(torch.nn.Sequential(*blocks)), TRIALS)
    names, runs = [name for name, layer in judge.graph.layers.items() if layer.op == "conv"], []

    def reduce(chosen):
        runs.append(chosen)
        return Precisions(bf16_operands=frozenset(chosen))

    gate = judge.worst(reduce(names))[0] + 10
    monkeypatch.setattr("pnen_calibration.search.MOST_WORK", 1)
    kept, score = keep_what_passes(judge, names, reduce, gate)
    assert set(names) - set(kept) == {names[harmful]} and score >= gate
    assert len(runs) < 40
