"""Every kind of picture under the sanitizers. A C program gets from its pnen_image what Python gets from an array."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from c.programs import ARGUMENT, OK, Programs
from tiny import described, noise

from pnen_runtime import PnenError, load
from pnen_runtime.exports.manifest import Check, read_manifest
from pnen_runtime.exports.spec import Strength
from pnen_runtime.hardware import cpu_has
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_runtime.pixels.metrics import psnr

SAME = 70
"""dB. One sample in a thousand that rounds to the next 8-bit level makes 78."""


def picture(shape, dtype):
    return from_float(noise(*shape), np.dtype(dtype))


def fused(manifest):
    """For large images: the kernels are slow under the sanitizers, and onnxruntime's operators are not."""
    return manifest.with_suffix(".fused.onnx")


def strip(manifest, height, channels):
    """An image just too long for the smallest tile."""
    return picture((height, read_manifest(manifest).model.smallest_side ** 2 // height + 30, channels), "uint8")


def compare(programs, model, image, view=None, settings=None, **options):
    tiles, options = [], {"backend": "cpu", **options}
    expected = load(model, threads=1, **options)(image, lambda done, total: tiles.append(total), **(settings or {}))
    result = programs.drive(model, image, **(view or {}), **(settings or {}), **options)
    assert (result.status, result.tiles) == (OK, tiles[-1]), result.error
    assert result.image.shape == expected.shape
    assert psnr(to_float(result.image), to_float(expected)) >= SAME
    return result


@pytest.mark.parametrize("kind", ["colour", "grey", "sr", "global"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((1, 1, 4), "float32"), ((37, 23), "uint16"), ((5, 41, 3), "uint8"), ((19, 2, 2), "uint8")]
)
def test_every_kind_of_model_at_odd_sizes(programs, kinds, kind, shape, dtype):
    compare(programs, kinds[kind], picture(shape, dtype))


@pytest.mark.parametrize(
    ("kind", "channels", "dtype"), [("colour", 3, "uint8"), ("grey", 1, "uint16"), ("sr", 4, "float32")]
)
def test_across_tiles(programs, kinds, kind, channels, dtype):
    side = read_manifest(kinds[kind]).model.smallest_side
    image = picture((side + 27, side + 41, channels), dtype)
    assert compare(programs, fused(kinds[kind]), image, view={"padding": 3}, memory=1).tiles >= 4


@pytest.mark.parametrize(
    ("fields", "memory", "whole"),
    [({}, 1, False), ({"tiling": "faded"}, 1, False), ({"tiling": "never"}, 1, True), ({"max_side": 500}, 999, False)],
)
def test_a_thin_image_is_tiled_as_the_export_says(programs, kinds, tmp_path, fields, memory, whole):
    model = fused(described(kinds["colour"], tmp_path, **fields))
    assert (compare(programs, model, picture((1, 2000, 3), "uint8"), memory=memory).tiles == 1) == whole


@pytest.mark.parametrize("fields", [{"scale": 2}, {"tiling": "never", "max_side": 500}])
def test_both_refuse_what_the_description_does_not_fit(programs, kinds, tmp_path, fields):
    model, image = fused(described(kinds["colour"], tmp_path, **fields)), noise(1, 501, 3)
    with pytest.raises(PnenError):
        load(model, backend="cpu")(image)
    assert programs.drive(model, image, backend="cpu").status != OK


@pytest.mark.parametrize("alpha", [255, 90, np.tri(20, 30) * 200 + 55], ids=["opaque", "even", "shaped"])
def test_enlarged_alpha(programs, kinds, alpha):
    image = picture((20, 30, 4), "uint8")
    image[..., 3] = alpha
    assert compare(programs, kinds["sr"], image).image[-1, 0, 3] == image[-1, 0, 3]


@pytest.mark.parametrize("strength", [0.25, 3.3])
@pytest.mark.parametrize("mixes", [False, True])
@pytest.mark.parametrize(("kind", "channels"), [("colour", 1), ("colour", 4), ("grey", 3)])
def test_strength(programs, kinds, tmp_path, kind, channels, mixes, strength):
    model = described(kinds[kind], tmp_path, strength=Strength(0.25, 4, 0.7, mixes))
    result = compare(programs, model, picture((9, 14, channels), "uint16"), settings={"strength": strength})
    assert result.strengths == ("0 to 4" if mixes else "0.25 to 4")


@pytest.mark.parametrize(
    ("kind", "rule", "strength", "offered"),
    [
        ("colour", Strength(0.5, 2, 1), 0, "0.5 to 2"),
        ("colour", Strength(0.5, 2, 1), np.nan, "0.5 to 2"),
        ("colour", None, 2, "0 to 1"),
        ("sr", None, 2, "0 to 1"),
        ("sr", Strength(0.5, 2, 1, mixes=True), -1, "0 to 2"),
    ],
)
def test_a_strength_is_refused_in_the_same_words(programs, kinds, tmp_path, kind, rule, strength, offered):
    model, image = described(kinds[kind], tmp_path, strength=rule), noise(2, 2, 3)
    with pytest.raises(ValueError) as refusal:
        load(model)(image, strength=strength)
    result = programs.drive(model, image, strength=strength)
    assert (result.status, result.error, result.strengths) == (ARGUMENT, str(refusal.value), offered)


@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [("colour", (37, 23, 3), "uint8"), ("sr", (5, 19, 4), "uint16"), ("global", (1, 2), "float32")],
)
def test_wrapping(programs, kinds, kind, shape, dtype):
    compare(programs, kinds[kind], picture(shape, dtype), view={"padding": 1}, settings={"wrap": True})


@pytest.mark.parametrize(
    ("kind", "dtype", "settings"), [("colour", "uint8", {}), ("sr", "float32", {}), ("grey", "uint16", {"wrap": True})]
)
def test_hidden_colours_across_tiles(programs, kinds, kind, dtype, settings):
    image = picture((61, read_manifest(kinds[kind]).model.smallest_side ** 2 // 61 + 31, 4), dtype)
    image[:17, :, 3] = image[:, 32:-45, 3] = image[40::3, ::2, 3] = 0
    assert compare(programs, fused(kinds[kind]), image, settings=settings, memory=1).tiles >= 2


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_reduced_precisions(programs, kinds, precision):
    result = compare(programs, kinds["colour"], picture((21, 30, 3), "uint8"), precision=precision)
    assert result.precision == precision


@pytest.mark.skipif(not cpu_has("avx2"), reason="emulation needs AVX2")
@pytest.mark.parametrize("path", ["avx512", "avx512bf16", "amx"])
@pytest.mark.parametrize("kind", ["colour", "sr", "global"])
def test_emulated_avx512_and_amx_stay_inside_their_buffers(programs, kinds, tmp_path, monkeypatch, kind, path):
    manifest = read_manifest(kinds[kind])  # these wild models fail BF16's gate, which is not the subject here
    variants = [replace(v, check=Check()) for v in manifest.variants if v.kernels]
    (shutil.copytree(kinds[kind].parent, tmp_path / "copy") / "unchecked.json").write_text(
        replace(manifest, variants=tuple(variants)).to_json()
    )
    image = 0.35 + 0.3 * noise(70, 37, 3)  # with more contrast, the kernels would go over to FP32
    precision = "fp32" if path == "avx512" else "bf16"
    expected = load(kinds[kind], backend="cpu", precision="fp32")(image)
    monkeypatch.setitem(programs.env, "PNEN_KERNELS", path)
    result = programs.drive(tmp_path / "copy" / "unchecked.json", image, program="drive_emulated", precision=precision)
    simulated = next(v.check.simulated_psnr for v in manifest.variants if v.precision == "bf16" and v.kernels)
    least, most = (100, np.inf) if precision == "fp32" else (simulated - 3, 100)  # it was on other noise
    assert least <= psnr(result.image, expected) <= most


@pytest.mark.parametrize("layout", ["bgr", "bgra"])
def test_blue_first_layouts_hold_the_same_picture(programs, kinds, layout):
    order, image = [2, 1, 0, 3][: len(layout)], picture((9, 14, len(layout)), "uint16")
    swapped = programs.drive(kinds["sr"], image[..., order], layout).image
    np.testing.assert_array_equal(swapped[..., order], programs.drive(kinds["sr"], image).image)


@pytest.mark.parametrize("view", [{"bottom_up": True, "padding": 1}, {"in_place": True}])
def test_bottom_up_and_in_place_images_across_tiles(programs, kinds, view):
    assert compare(programs, fused(kinds["colour"]), strip(kinds["colour"], 95, 4), view=view, memory=1).tiles >= 2


def test_floats_are_not_clipped_and_alpha_passes_unchanged(programs, kinds):
    image = noise(12, 13, 4) * 3 - 1
    result = compare(programs, kinds["colour"], image).image
    assert result[..., :3].max() > 1.5
    np.testing.assert_array_equal(result[..., 3], image[..., 3])


@pytest.mark.parametrize("file", ["tiny.kernels.onnx", "tiny.fused.onnx", "tiny.onnx"])
def test_the_oldest_onnxruntime_on_the_cpu(oldest, exported, file):
    assert compare(oldest, exported / file, picture((21, 30, 3), "float32")).onnxruntime == "1.24.1"


@pytest.mark.parametrize(("precision", "least"), [("fp32", 80), ("bf16", 30)])
def test_the_openvino_plugin(unsanitized, kinds, tmp_path, precision, least):
    image, graph = noise(21, 30, 3), shutil.copy(kinds["colour"].with_suffix(".onnx"), tmp_path / "alone.onnx")
    options = {"backend": "openvino", "precision": precision, "strict": True}
    try:
        engine = load(graph, threads=1, **options)
    except PnenError as reason:
        pytest.skip(str(reason))
    result = unsanitized.drive(graph, image, **options)
    assert result.backend == "openvino" and psnr(result.image, engine(image)) >= SAME
    assert psnr(result.image, load(graph, backend="cpu")(image)) >= least


def test_openvino_built_into_onnxruntime(unsanitized, oldest, kinds):
    image, options = noise(21, 30, 3), {"backend": "openvino", "precision": "fp32", "strict": True}
    result = Programs(unsanitized.folder, oldest.env["PNEN_ONNXRUNTIME"]).drive(kinds["colour"], image, **options)
    assert result.backend == "openvino"
    assert psnr(result.image, load(kinds["colour"], backend="cpu")(image)) >= 80
