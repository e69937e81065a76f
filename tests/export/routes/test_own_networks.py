"""`pnen_export.export` on networks that are not ours."""

import logging
from pathlib import Path

import pytest
import torch
from own_networks import Compact, DnCnn, Edsr, Function, UNet, block, conv, in_pytorch
from tiny import contents, lively, noise, planes
from torch import nn

import pnen_export
import pnen_runtime
from pnen_export.checking import ordering
from pnen_export.cli.export import main
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.tiles import FEATHER, run_tiled
from pnen_training import save_checkpoint

pytestmark = pytest.mark.usefixtures("elsewhere")


def export(*arguments, **options):
    return pnen_export.export(*arguments, builder="none", **options)


def failing_in_fp32(path):
    """OpenVINO's failing would not stop the export."""
    return [v for v in read_manifest(path).variants if (v.precision, v.check.status) == ("fp32", "failed")]


@pytest.mark.parametrize(
    ("network", "channels", "scale", "size"),
    [(Edsr, 3, 2, (37, 53)), (DnCnn, 1, 1, (53, 37)), (Compact, 3, 3, (5, 70)), (UNet, 3, 1, (44, 140))],
)
def test_well_known_shapes_export_in_every_precision_and_run(network, channels, scale, size):
    module = network()
    path = export(module, "out/mine", fp16=True, int8=True)
    assert path == Path("out/mine.json") and module.training
    manifest = read_manifest(path)
    assert (manifest.model.channels, manifest.model.scale, manifest.model.attention) == (channels, scale, "window")
    passed = {v.precision for v in manifest.variants if v.check.status == "passed"}
    assert passed >= {"fp32", "fp16", "int8"} and not failing_in_fp32(path)
    with pnen_runtime.load(path, precision="fp32") as engine:
        image = noise(*size, channels)
        assert psnr(engine(image), in_pytorch(module, image)) >= 80
        assert engine(noise(1, 3, channels)).shape == (scale, 3 * scale, channels)


def test_tiles_of_a_network_with_a_long_reach_match_the_whole():
    far = nn.Conv2d(4, 4, (3, 1), padding=(90, 0), dilation=(90, 1))
    module, image, tiles = nn.Sequential(conv(3, 4), far, conv(4, 3)), noise(900, 24, 3), []
    manifest = read_manifest(path := export(module, "far"))
    assert manifest.model.context == 92 + FEATHER
    with pnen_runtime.load(path, precision="fp32") as engine:
        network = lambda batch: planes(engine(batch[0].transpose(1, 2, 0)))  # noqa: E731
        result = run_tiled(network, manifest.model, image, image.size, 1, lambda done, total: tiles.append(total))
    assert tiles[0] > 2 and psnr(result, in_pytorch(module, image)) >= 100


def test_sizes_and_the_attention_can_be_told(few_samples):
    module = nn.Sequential(block(3))
    spec = read_manifest(export(module, "told", multiple=16, context=35)).model
    assert (spec.align, spec.context) == (16, 40)
    assert read_manifest(export(module, "told", attention="global")).model.attention == "global"
    assert module[0].attention.scope == "window"


def test_a_network_without_a_convolution_still_has_every_precision():
    assert export(nn.Upsample(scale_factor=2), "plain", fp16=True, int8=True).with_suffix(".int8.onnx").exists()


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        (None, "relu.json"),
        ("new/", "new/relu.json"),
        (".", "relu.json"),
        ("a/b.onnx", "a/b.json"),
        ("v1.2", "v1.2.json"),
    ],
)
def test_the_output_is_a_name_or_a_folder(output, expected):
    assert export(nn.ReLU(), output) == Path(expected) and Path(expected).with_suffix(".onnx").exists()


def test_a_checkpoint_gives_the_same_graphs_as_the_command(capsys):
    save_checkpoint(lively(block="none"), "tiny.pt")
    assert main(["--ckpt", "tiny.pt", "-o", "command", "--triton", "served"]) == 0
    assert capsys.readouterr().out.endswith(f"wrote {Path('served/tiny/1/model.onnx')}\n")
    assert export("tiny.pt", "python/other", triton="served", triton_on="gpu") == Path("python/other.json")
    served = Path("served/other/1/model.onnx").read_bytes()
    assert Path("python/other.onnx").read_bytes() == Path("command/tiny.onnx").read_bytes() == served


def test_a_refusal_leaves_the_earlier_export_and_makes_no_folder():
    export(conv(3, 3), "mine")
    before = contents(Path())
    for output in ("mine", "new/mine"):
        with pytest.raises(pnen_runtime.PnenError, match=r"dropout in Function.* random"):
            export(Function(lambda x: nn.functional.dropout(x)), output)
    assert contents(Path()) == before and not Path("new").exists()


@pytest.mark.parametrize(
    "options", [{"multiple": 0}, {"scale": 1.5}, {"min_psnr": -1}, {"calibration": "entropy"}, {"attention": "all"}]
)
def test_a_bad_keyword_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        export(nn.ReLU(), "mine", **options)


def test_tensorrt_rtx_builds_a_plan_of_the_stock_operators():
    pytest.importorskip("tensorrt_rtx")
    levels = nn.PixelUnshuffle(2), conv(12, 3, padding_mode="reflect"), nn.PReLU(3), nn.AvgPool2d(3, 1, 1), UNet()
    module = nn.Sequential(*levels, nn.Hardtanh(), nn.Upsample(scale_factor=2, mode="bicubic"))
    path = pnen_export.export(module, "mine", fp16=True, builder="rtx", require_tensorrt=True, context=1)
    assert read_manifest(path).plan.precision == "fp16" and Path("mine.plan").stat().st_size > 100_000
    assert not failing_in_fp32(path)


def test_shuffled_channels_ahead_of_a_convolution_pass_on_every_back_end():
    module = Function(lambda x, first, last: last(first(x)[:, [1, 2, 3, 0]]), conv(3, 4), conv(4, 3))
    assert not failing_in_fp32(export(module, "shuffled", context=2))


def test_nearest_resizing_to_an_odd_size_takes_the_pixels_that_pytorch_takes():
    down = nn.Sequential(*(nn.Conv2d(3, 3, 3, stride=2, padding=1) for _ in range(2)))
    module = Function(lambda x, inner: x + nn.functional.interpolate(inner(x), size=x.shape[2:]), down)
    with pnen_runtime.load(export(module, "nearest"), precision="fp32") as engine:
        for image in (noise(5, width, 3) for width in (198, 230, 297, 854)):
            assert psnr(engine(image), in_pytorch(module, image)) >= 80


def test_a_network_that_reads_the_whole_image_runs_whole_or_in_faded_tiles(caplog):
    module = nn.Sequential(
        conv(3, 16), nn.GroupNorm(4, 16), Function(lambda x: x * x.mean((2, 3), keepdim=True)), conv(16, 3)
    )
    path, image = export(module, "whole", fp16=True), noise(200, 700, 3)
    assert read_manifest(path).model.tiling == "faded"
    with caplog.at_level(logging.WARNING, "pnen"):
        assert psnr(pnen_runtime.load(path, precision="fp32")(image), in_pytorch(module, image)) >= 80
        assert "in tiles" not in caplog.text
        assert 30 < psnr(pnen_runtime.load(path, precision="fp32", memory=8)(image), in_pytorch(module, image)) < 80
    assert "may differ from its result on the whole picture" in caplog.text


def test_an_image_on_which_the_module_blows_up_is_left_out_of_the_gate(caplog):
    edges = conv(3, 3, bias=False, padding_mode="replicate")
    edges.weight.data = torch.eye(3)[:, :, None, None] * torch.tensor([[1.0, -2, 1], [-2, 4, -2], [1, -2, 1]])
    module = Function(lambda x, f: x + 1e-3 * (20 * (f(x).abs() - 3).relu()).exp(), edges)
    with caplog.at_level(logging.WARNING, "pnen"):
        manifest = read_manifest(export(module, "wild"))
    assert "on the sample noise, so that is left out" in caplog.text and "photo" not in caplog.text
    assert all(variant.check.status != "failed" for variant in manifest.variants if variant.precision == "fp32")


@pytest.mark.parametrize(("times", "kernels_first"), [((1, 2), True), ((1.05, 1), True), ((2, 1), False)])
def test_the_kernels_keep_their_place_unless_a_race_finds_them_slower(few_samples, monkeypatch, times, kernels_first):
    monkeypatch.setattr(ordering, "race", lambda variants, *_: {v: times[not v.kernels] for v in variants})
    depthwise = nn.Sequential(conv(3, 8), *(conv(8, 8, groups=8) for _ in range(4)), conv(8, 3))
    for module, expected in ((depthwise, kernels_first), (Compact(), True)):  # the second is all but wholly fused
        variants = read_manifest(export(module, "raced")).variants
        assert next(v.kernels for v in variants if v.check.status == "passed") == expected
