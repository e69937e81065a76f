"""libpnen's operators against PyTorch in float64, on each instruction set: real where the CPU has it, and emulated."""

import shutil

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_paths import CASES, kernel_graph, last, run
from tiny import lively

from pnen_calibration.samples import photo
from pnen_calibration.winograd import convolve_in_bf16
from pnen_export.package.weights import with_weights
from pnen_runtime import load
from pnen_runtime.exports.finding import open_export
from pnen_runtime.pixels.metrics import psnr
from pnen_training import load_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.evaluation.predictors import run_model
from pnen_training.models.attention import Attention

PLAIN = {"stride": 1, "dilation": 1, "top": 0, "left": 0, "bottom": 0, "right": 0, "relu": 0, "planes": 0, "shuffle": 0}
FUSED = {name: value for name, value in PLAIN.items() if name != "relu"} | {"activation": 0, "spread": 1}
CONSTANT = {"Conv": (1, 2), "FusedConv": (1, 2, 3), "Restore": (2,), "Attention": (), "Shrink": ()}


@settings(max_examples=80)
@given(
    st.sampled_from([1, 3, 8, 21, 48]),
    st.integers(1, 20),
    st.sampled_from([(3, 1, 1, 1), (3, 1, 2, 2), (3, 1, 4, 4), (1, 1, 1, 0), (2, 2, 1, 0), (6, 2, 1, 2), (3, 4, 1, 0)]),
    st.tuples(st.integers(1, 2), st.integers(3, 30), st.integers(3, 30)),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.integers(0, 3),
)
def test_convolution(path, inputs, outputs, geometry, size, switches, shuffle):
    torch.manual_seed(0)
    (kernel, stride, dilation, pad), (relu, planes, residual) = geometry, switches
    outputs *= shuffle**2 or 4
    x, weight = torch.randn(size[0], inputs, *size[1:]), torch.randn(outputs, inputs, kernel, kernel)
    if path.precision == "bf16":  # rounding the operands is its only licence
        x, weight = x.bfloat16().float(), weight.bfloat16().float()
    bias = torch.randn(outputs)
    expected = F.conv2d(x.double(), weight.double(), bias.double(), stride, pad, dilation)
    extra = [torch.randn(expected.shape)] if residual else []
    expected = (expected + sum(extra)).clamp(min=0 if relu else -np.inf)
    attributes = dict.fromkeys(PLAIN, pad) | {
        "stride": stride,
        "dilation": dilation,
        "relu": relu,
        "planes": planes,
        "shuffle": shuffle,
    }
    found = run(path, "Conv", [x if planes else last(x), weight, bias, *map(last, extra)], (1, 2), **attributes)
    expected = F.pixel_shuffle(expected, shuffle) if shuffle else last(expected)
    # Winograd rounds its operands after their transforms. The simulation's test pins down how.
    transformed = path.name.endswith("bf16") and (kernel, stride) == (3, 1) and inputs >= 16
    tolerance = (0.1 if transformed else 1e-4) * kernel * inputs**0.5
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=tolerance)


@settings(max_examples=80)
@given(
    st.sampled_from([3, 16, 40]),
    st.sampled_from(
        [
            (1, 1, 5),
            (1, 1, 16),
            (1, 1, 32),
            (1, 1, 36),
            (4, 1, 3),
            (1, 2, 16),
            (1, 3, 32),
            (2, 1, 3),
            (2, 1, 4),
            (3, 1, 3),
        ]
    ),
    st.sampled_from(
        [(3, 1, 1, (1, 1, 1, 1)), (3, 1, 2, (2, 2, 2, 2)), (1, 1, 1, (0, 0, 0, 0)), (4, 2, 3, (5, 0, 4, 9))]
    )
    | st.sampled_from(
        [(3, 1, 7, (7, 40, 7, 7)), (2, 2, 9, (9, 9, 0, 70)), (3, 1, 1, (2, 0, 0, 2)), (7, 1, 1, (3,) * 4)]
    ),
    st.tuples(st.integers(1, 2), st.integers(1, 24), st.integers(1, 40)),
    st.integers(0, 7),
    st.booleans(),
)
def test_fused_convolution(path, inputs, ending, geometry, size, activation, residual):
    torch.manual_seed(0)
    (shuffle, spread, channels), (kernel, stride, dilation, (top, left, bottom, right)) = ending, geometry
    factor = shuffle * spread
    x, weight = torch.randn(size[0], inputs, *size[1:]), torch.randn(channels * factor**2, inputs, kernel, kernel)
    x, weight = x.bfloat16().float(), (weight / kernel / inputs**0.5).bfloat16().float()
    bias, slopes = torch.randn(len(weight)), torch.randn(channels)
    padded = F.pad(x.double(), (left, right, top, bottom))
    expected = F.pixel_shuffle(F.conv2d(padded, weight.double(), bias.double(), stride, 0, dilation), factor)
    extra = [torch.randn(expected.shape)] if residual and shuffle == 1 else []
    s, r = expected, sum(extra)
    functions = (torch.clone, F.relu, lambda y: F.prelu(y, slopes.double()), F.silu, F.gelu, F.mish)
    expected = [*(function(s + r) for function in functions), r * s.sigmoid(), (s + r) * (s.sigmoid() - 0.5)][
        activation
    ]
    attributes = {"stride": stride, "dilation": dilation, "top": top, "left": left, "bottom": bottom, "right": right}
    attributes |= {"activation": activation, "planes": 0, "shuffle": shuffle if shuffle > 1 else 0, "spread": spread}
    tensors = [last(x), weight, bias, slopes.repeat_interleave(factor**2), *map(last, extra)]
    found = run(path, "FusedConv", tensors, (1, 2, 3), **attributes)
    transformed = path.name.endswith("bf16") and (kernel, factor) == (3, 1) and inputs >= 16
    transformed &= top == left == bottom == right  # any other stays in FP32
    expected = expected if shuffle > 1 else last(expected)
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=0.2 if transformed else 1e-4)


@given(st.integers(1, 2), st.sampled_from([1, 3]), st.integers(1, 20), st.integers(1, 40))
def test_restore(path, batch, channels, height, width):
    torch.manual_seed(0)
    image, changes = torch.rand(batch, channels, height, width), 30 * torch.randn(batch, channels + 1, height, width)
    blurred = F.avg_pool2d(F.pad(image.double(), (2, 2, 2, 2), mode="replicate"), 5, 1)
    expected = image + changes[:, -1:].sigmoid() * (blurred - image) + changes[:, :-1].double() / 64
    found = run(path, "Restore", [image, changes, torch.tensor([1 / 64])], (2,))
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=1e-5)


@given(
    st.integers(1, 2), st.sampled_from([1, 3]), st.integers(1, 40), st.integers(1, 70), st.sampled_from([1, 2, 3, 4, 8])
)
def test_shrink(path, batch, channels, height, width, factor):
    torch.manual_seed(0)
    image = torch.rand(batch, channels, height, width)
    expected = F.avg_pool2d(F.pad(image.double(), (0, -width % 24, 0, -height % 24), mode="replicate"), factor)
    found = run(path, "Shrink", [image], factor=factor, multiple=24)
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=1e-6)


def test_a_u_needs_stock_operators_only_for_the_colours_of_its_block():
    plain, whole = (
        {node.op_type for node in kernel_graph(lively("unet-pnb", block=block)).graph.node} - {"Cast"}
        for block in ("none", "pnb")
    )
    assert plain == {"EdgeChain", "Chain"}
    assert whole >= {"FusedConv", "Attention", "Shrink"} and whole.isdisjoint({"Conv", "Pad", "MatMul", "Softmax"})


def test_a_whole_u_that_carries_colour(path):
    model, image = lively("unet-pnb").eval(), torch.rand(1, 3, 45, 71)
    found = path.run_graph(kernel_graph(model).SerializeToString(), {"input": image.numpy()}, path.precision, 2)
    with torch.no_grad():
        expected = model.double()(image.double()).numpy()
    error, change = (np.linalg.norm(other - expected) for other in (found, image.numpy()))
    assert error < (1e-4 if path.precision == "fp32" else 0.05) * change


SAME = {
    "size": 3,
    "stride": 1,
    "dilation": 1,
    "pads": (1, 1, 1, 1),
    "activation": 1,
    "spread": 1,
    "shuffle": 0,
    "skip": 0,
}
FIRST_LINKS = {
    "same": {},
    "fold": {},
    "edge": {},
    "planes": {"planes": 1},
    "down": {"size": 2, "stride": 2, "pads": (0, 0, 0, 0)},
    "up": {"size": 1, "pads": (0, 0, 0, 0), "spread": 2},
    "odd": {"size": 4, "stride": 3, "pads": (9, 2, 11, 3)},
}


def link_attributes(index, link):
    given = {"planes": 0, "exact": 0} | link | dict(zip(("top", "left", "bottom", "right"), link["pads"], strict=True))
    return {f"{name}_{index}": value for name, value in given.items() if name not in ("size", "pads")}


@settings(max_examples=50)
@given(
    st.sampled_from(list(FIRST_LINKS)),
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), max_size=3),
    st.sampled_from(["features", "planes", "restore"]),
    st.sampled_from([16, 32]),
    st.tuples(st.integers(1, 2), st.integers(2, 45), st.integers(2, 30)),
    st.booleans(),
)
def test_a_chain_is_its_layers_in_turn_however_its_threads_share_it(path, start, middle, ending, width, size, residual):
    torch.manual_seed(0)
    x = torch.randn(size[0], 3 if start in ("fold", "edge", "planes") else width, *size[1:])
    links = [SAME | FIRST_LINKS[start], *(SAME | {"skip": skip, "activation": relu} for skip, relu in middle)]
    if len(links) > 1 and not (start == "same" or (start, width) == ("fold", 16)):
        links[1]["skip"] %= 2
    if start == "same" and len(links) > 2 and not links[-1]["skip"]:
        links[-1]["skip"] = len(links)  # back to x
    if ending != "features":
        links[3:] = [SAME | {"shuffle": 2, "activation": 0}]
    values, constants, extra = [x.double()], [torch.tensor([3, -1, 0.25])], []
    folds, edge = start in ("fold", "edge"), 2 * (start == "edge")
    if folds:
        padded = F.pad(values[0], (edge, -size[2] % 6 + edge, edge, -size[1] % 6 + edge), mode="replicate")
        values = [F.pad(F.pixel_unshuffle(3 * padded - 1, 2), (0, 0, 0, 0, 0, 4))]
    for index, link in enumerate(links):
        outputs, (top, left, bottom, right) = 16 if link["shuffle"] else width * link["spread"] ** 2, link["pads"]
        weight, bias = torch.randn(outputs, values[-1].shape[1], link["size"], link["size"]), torch.randn(outputs)
        weight /= weight[0].numel() ** 0.5
        constants += [weight, bias, torch.zeros(outputs)]
        padded = values[-1] if edge and not index else F.pad(values[-1], (left, right, top, bottom))
        y = F.conv2d(padded, weight.double(), bias.double(), link["stride"], 0, link["dilation"])
        y = F.pixel_shuffle(y, link["shuffle"] or link["spread"]) + (values[-link["skip"]] if link["skip"] else 0)
        if residual and not index:
            extra = [last(added := torch.randn(y.shape))]
            y += added
        values.append(y.relu() if link["activation"] else y)
    expected = last(y := values[-1]) if ending == "features" else values[-1]
    if ending == "restore":
        image = torch.rand(size[0], 3, max(1, y.shape[2] - 11), y.shape[3] - 1)
        changes, extra = y[..., : image.shape[2], :-1], [image, *extra]
        blurred = F.avg_pool2d(F.pad(image.double(), (2, 2, 2, 2), mode="replicate"), 5, 1)
        expected = image + changes[:, 3:].sigmoid() * (blurred - image) + changes[:, :3] / 4
    attributes = {"layers": len(links), "fold": 6 * folds, "restore": int(ending == "restore")}
    for index, link in enumerate(links):
        attributes |= link_attributes(index, link)
    tensors = [x if start in ("fold", "edge", "planes") else last(x), *constants, *extra]
    kind = "EdgeChain" if edge else "Chain"
    found, in_step = (run(path, kind, tensors, range(1, len(constants) + 1), n, **attributes) for n in (1, 99))
    assert torch.equal(found, in_step)
    tolerance = (1e-5 if path.precision == "fp32" else 0.04) * float(max(value.abs().max() for value in values))
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=tolerance)


def test_a_chain_on_a_large_image_is_the_same_in_bands_and_in_step(path):
    torch.manual_seed(0)
    layer = [torch.randn(16, 16, 3, 3) / 12, torch.randn(16), torch.zeros(16)]
    tensors = [torch.randn(1, 3, 51, 8001), torch.ones(3), *layer, *layer]
    attributes = (
        {"layers": 2, "fold": 2, "restore": 0} | link_attributes(0, SAME) | link_attributes(1, SAME | {"skip": 2})
    )
    assert torch.equal(*(run(path, "Chain", tensors, range(1, 8), n, **attributes) for n in (1, 99)))


@pytest.mark.parametrize(
    ("changes", "inputs", "image", "complaint"),
    [
        ({"layers": 5}, 16, None, "bad attributes"),
        ({"fold": 3}, 16, None, "bad attributes"),
        ({"fold": 2}, 16, None, "cannot fold"),
        ({}, 8, None, "do not fit together"),
        ({"stride_1": 2}, 16, None, "do not fit together"),
        ({"dilation_0": 2}, 16, None, "do not fit together"),
        ({"shuffle_0": 2}, 16, None, "do not fit together"),
        ({"skip_0": 2}, 16, None, "do not fit together"),
        ({"skip_1": 3}, 16, None, "do not fit together"),
        ({"restore": 1}, 16, (1, 3, 16, 16), "must shuffle"),
        ({"restore": 1, "shuffle_1": 2}, 16, (1, 3, 17, 16), "do not fit its image"),
        ({"restore": 1, "shuffle_1": 2}, 16, None, "missing"),
    ],
)
def test_a_chain_that_does_not_fit_is_an_error(path, changes, inputs, image, complaint):
    shapes = [
        (1, 8, 8, 16),
        (3,),
        (16, 16, 3, 3),
        (16,),
        (16,),
        (16, inputs, 3, 3),
        (16,),
        (16,),
        *[image] * bool(image),
    ]
    attributes = {"layers": 2, "fold": 0, "restore": 0} | link_attributes(0, SAME) | link_attributes(1, SAME) | changes
    with pytest.raises(Exception, match=f"pnen: .*{complaint}"):
        run(path, "Chain", [torch.zeros(shape) for shape in shapes], range(1, 8), **attributes)


@pytest.mark.parametrize(("changes", "complaint"), [({"fold": 0}, "must fold"), ({"skip_0": 1}, "do not fit together")])
def test_an_edge_chain_that_does_not_fit_is_an_error(path, changes, complaint):
    tensors = [torch.zeros(shape) for shape in [(1, 3, 8, 8), (3,), (16, 16, 3, 3), (16,), (16,)]]
    attributes = {"layers": 1, "fold": 2, "restore": 0} | link_attributes(0, SAME) | changes
    with pytest.raises(Exception, match=f"pnen: .*{complaint}"):
        run(path, "EdgeChain", tensors, range(1, 5), **attributes)


def test_a_residual_that_no_window_still_holds_is_an_error(path):
    tensors = [torch.zeros(shape) for shape in [(1, 8, 8, 16), (3,), *[(16, 16, 3, 3), (16,), (16,)] * 4]]
    attributes = {"layers": 4, "fold": 0, "restore": 0}
    for index in range(4):
        attributes |= link_attributes(index, SAME | {"skip": 3 * (index == 3)})
    with pytest.raises(Exception, match=r"pnen: .*do not fit together"):
        run(path, "Chain", tensors, range(1, 14), **attributes)


@settings(max_examples=40)
@given(
    st.tuples(st.integers(1, 2), st.integers(1, 7), st.integers(1, 7)),
    st.tuples(st.sampled_from([1, 5, 16, 64]), st.sampled_from([1, 7, 8, 16, 32, 40])),
    st.sampled_from([(2, 4, 8), (1,), (4, 8)]),
    st.sampled_from([(0, 0), (16, 8), (24, 16), (32, 24)]),
    st.booleans(),
    st.sampled_from([1, 1024]),
)
def test_attention(path, size, widths, scales, geometry, shared, magnitude):
    torch.manual_seed(0)
    (batch, height, width), (window, stride) = (size[0], 8 * size[1], 8 * size[2]), geometry

    def maps(channels, factors, step):
        """Whole multiples of `step`, so that even scores in the hundred thousands are exact."""
        return [torch.randint(-4, 5, (batch, channels, height // s, width // s)) * float(step) for s in factors]

    queries = maps(widths[0], [1] * (1 if shared else len(scales)), magnitude / 8)
    keys, values = maps(widths[0], scales, 1), maps(widths[1], scales, 0.25)
    module = Attention(scales, (), window, stride, "window" if window else "global")
    expected = module(*([x.double() for x in group] for group in (queries, keys, values)))
    found = run(
        path,
        "Attention",
        list(map(last, queries + keys + values)),
        queries=len(queries),
        window=window,
        stride=stride,
    )
    torch.testing.assert_close(found.double(), last(expected), rtol=0, atol=1e-5 if path.precision == "fp32" else 2**-8)


def test_nan_reaches_the_output_where_the_runtime_looks_for_it(path):
    x = torch.zeros(1, 8, 8, 8)
    x[0, 3, 3, 0] = np.nan
    assert run(path, "Conv", [x, torch.ones(8, 8, 1, 1), torch.zeros(8)], (1, 2), **PLAIN | {"relu": 1}).isnan().any()
    assert (
        run(path, "Attention", [torch.ones_like(x), x, torch.ones_like(x)], queries=1, window=0, stride=0).isnan().all()
    )


def test_a_whole_model_passes_its_gate(path):
    image, export = photo(Task("l0"), 3)[180:250, 300:390], open_export("l0")
    file = next(variant.graph for variant in export.manifest.variants if variant.kernels).verified(export.folder)
    graph = with_weights(file.read_bytes(), export.manifest.verified_weights(export.folder).read_bytes())
    found = path.run_graph(graph, {"input": np.ascontiguousarray(image.transpose(2, 0, 1)[None])}, path.precision, 2)
    score = psnr(found[0].transpose(1, 2, 0), run_model(load_checkpoint("l0"), image))
    assert score >= 80 if path.precision == "fp32" else 50 <= score < 100  # FP32 would be far above


simulated_paths = pytest.mark.parametrize(
    "path", [case for case in CASES if case[0].endswith("bf16")], indirect=True, ids="-".join
)


@simulated_paths
def test_the_simulation_rounds_as_the_bf16_convolution_does(path):
    torch.manual_seed(0)
    x, weight, bias = torch.randn(1, 16, 19, 22), torch.randn(24, 16, 3, 3), torch.randn(24)
    attributes = PLAIN | dict.fromkeys(("dilation", "top", "left", "bottom", "right"), 2)
    found = run(path, "Conv", [last(x), weight, bias], (1, 2), **attributes)
    simulated, exact = convolve_in_bf16(x, weight, bias, 2), F.conv2d(x, weight, bias, 1, 2, 2)
    assert (found - last(simulated)).norm() < (found - last(exact)).norm() / 10


@simulated_paths
def test_the_simulation_shifts_its_tiles_as_a_chain_does(path):
    torch.manual_seed(0)
    x, weight, zeros = torch.randn(1, 16, 30, 22), torch.randn(16, 16, 3, 3), torch.zeros(16)
    tensors = [last(x), torch.ones(3), torch.eye(16)[..., None, None], zeros, zeros, weight, zeros, zeros]
    copying, linear = {"size": 1, "pads": (0, 0, 0, 0), "exact": 1}, SAME | {"activation": 0}
    attributes = (
        {"layers": 2, "fold": 0, "restore": 0} | link_attributes(0, linear | copying) | link_attributes(1, linear)
    )
    found = run(path, "Chain", tensors, range(1, 8), **attributes)
    shifted, unshifted = ((found - last(convolve_in_bf16(x, weight, zeros, 1, lag)))[:, 3:].norm() for lag in (1, 0))
    assert shifted < unshifted / 10


@pytest.mark.parametrize(("value", "complaint"), [("off", None), ("avx3", "PNEN_KERNELS must be auto, ")])
def test_the_stock_graph_runs_when_the_kernels_are_ruled_out(exported, monkeypatch, value, complaint):
    if not shutil.which("cc"):
        pytest.skip("there are no kernels to rule out")
    monkeypatch.setenv("PNEN_KERNELS", value)
    engine = load(exported / "tiny.json", backend="cpu")
    assert "tiny.fused.onnx" in repr(engine)
    assert complaint in engine.fallback if complaint else engine.fallback is None


@pytest.mark.parametrize(
    ("kind", "shapes", "attributes"),
    [
        ("Conv", [(1, 4, 4, 3), (8, 5, 1, 1), (8,)], PLAIN),
        ("Conv", [(1, 2, 2, 3), (8, 3, 3, 3), (8,)], PLAIN),
        ("Conv", [(1, 4, 4, 3), (8, 3, 1, 1), (7,)], PLAIN),
        ("Conv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,), (1, 4, 4, 7)], PLAIN),
        ("Conv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,)], PLAIN | {"stride": 0}),
        ("Conv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,)], PLAIN | {"shuffle": 3}),
        ("Conv", [(4, 4, 3), (8, 3, 1, 1), (8,)], PLAIN),
        ("FusedConv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,), (7,)], FUSED),
        ("FusedConv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,), (8,)], FUSED | {"activation": 8}),
        ("FusedConv", [(1, 4, 4, 3), (8, 3, 1, 1), (8,), (8,)], FUSED | {"spread": 2}),
        ("FusedConv", [(1, 4, 4, 3), (64, 3, 1, 1), (64,), (64,), (1, 4, 4, 64)], FUSED | {"spread": 2}),
        ("Shrink", [(1, 3, 4, 4)], {"factor": 0, "multiple": 4}),
        ("Shrink", [(1, 3, 4, 4)], {"factor": 4, "multiple": 6}),
        ("Restore", [(1, 3, 4, 4), (1, 3, 4, 4), (1,)], {}),
        ("Attention", [(1, 8, 8, 4), (1, 4, 3, 4), (1, 4, 4, 4)], {"queries": 1, "window": 0, "stride": 0}),
        ("Attention", [(1, 8, 8, 4), (1, 4, 4, 4)], {"queries": 1, "window": 0, "stride": 0}),
        ("Attention", [(1, 8, 8, 4)] * 3, {"queries": 1, "window": 32, "stride": 8}),
    ],
)
def test_tensors_that_do_not_fit_are_an_error(path, kind, shapes, attributes):
    with pytest.raises(Exception, match="pnen: "):
        run(path, kind, [torch.zeros(shape) for shape in shapes], CONSTANT[kind], **attributes)


def test_an_exact_convolution_is_not_rounded(path):
    torch.manual_seed(0)
    x, weight, zeros = torch.randn(1, 16, 9, 9), torch.randn(16, 16, 3, 3), torch.zeros(16)
    attributes = FUSED | dict.fromkeys(("top", "left", "bottom", "right", "exact"), 1)
    found = run(path, "FusedConv", [last(x), weight, zeros, zeros], (1, 2, 3), **attributes)
    torch.testing.assert_close(found, last(F.conv2d(x, weight, padding=1)), rtol=0, atol=1e-3)


def test_exact_attention_is_not_rounded(path):
    torch.manual_seed(0)
    query, key, value = torch.randn(3, 1, 8, 8, 16)
    found = run(path, "Attention", [query, key, value], queries=1, window=0, stride=0, exact=1)
    expected = (query.double().flatten(1, 2) @ key.double().flatten(1, 2).mT).softmax(-1) @ value.double().flatten(1, 2)
    torch.testing.assert_close(found.double().flatten(1, 2), expected, rtol=0, atol=1e-4)
