"""Plans that NVIDIA's TensorRT-RTX builds through our own code, with no double. None of them runs: that takes a GPU."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from tiny import contents, lively, noise

from pnen_export import plans
from pnen_export.cli.export import main
from pnen_export.package.staging import stage
from pnen_export.plans import PlanOptions, compiler, sizing, with_plan
from pnen_runtime import PnenError, load, tensorrt
from pnen_runtime.errors import Unavailable
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.images import write_image
from pnen_runtime.tensorrt.gpu import Gpu
from pnen_training import save_checkpoint
from pnen_training.choices import ARCHITECTURES

pytest.importorskip("tensorrt_rtx")

SCALES = 3


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    """As a user has it: `auto` may choose TensorRT-RTX. A GPU, if there is one, is hidden."""

    def no_gpu():
        raise Unavailable("no NVIDIA GPU is visible")

    monkeypatch.setattr(plans, "AUTO", ("tensorrt", "rtx"))
    for module in (tensorrt, compiler):
        monkeypatch.setattr(module, "find_gpu", no_gpu)


@pytest.fixture
def small(elsewhere, few_samples):
    """A `tiny.pt` that builds in a fraction of the time, for tests that are not about what a plan holds."""
    save_checkpoint(lively("unet-pnb", block="none"), "tiny.pt")


def fused_attentions(plan):
    """A plan holds the source of its kernels."""
    return plan.count(b"_gemm_mha_v2_callback, // callback")


def build(folder, name, precision, **options):
    """The manifest with a plan, its variant before and after, and the plan."""
    manifest = read_manifest(folder / f"{name}.json")
    index = [(v.backend, v.precision) for v in manifest.variants].index(("tensorrt", precision))
    variant = manifest.variants[index]
    with stage(folder / "built", name) as staged:
        shutil.copy(folder / variant.graph.name, staged.folder)
        built = with_plan(manifest, variant, staged, PlanOptions(required=True, builder="rtx", **options))
        return built, variant, built.variants[index], built.plan.file.verified(staged.folder).read_bytes()


@pytest.fixture(scope="module", params=ARCHITECTURES)
def architecture(request, tmp_path_factory):
    folder, arch = tmp_path_factory.mktemp("architecture"), request.param
    save_checkpoint(lively(arch), folder / "a.pt", "l0")
    write_image(folder / "sample.png", (noise(24, 24, 3) * 255).astype("u1"))
    flags = ["--fp16", "--int8", "--min-psnr", "25", "--images", str(folder), "--builder", "none"]
    assert main(["--ckpt", str(folder / "a.pt"), *flags]) == 0
    return folder


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_every_architecture_builds_within_2_gib_and_fuses_its_fp16_attention(architecture, precision):
    manifest, guess, variant, plan = build(architecture, "a", precision)
    assert (manifest.plan.builder, manifest.plan.precision) == ("rtx", precision)
    assert manifest.plan.max_side**2 * variant.bytes_per_pixel <= 2 << 30
    assert 1 / 2.5 < guess.bytes_per_pixel / variant.bytes_per_pixel < 2.5
    fused = precision != "fp32" and manifest.model.attention == "window"
    assert fused_attentions(plan) >= SCALES if fused else not fused_attentions(plan)


def test_the_builder_is_asked_for_every_size_from_one_pixel_and_for_memory_that_follows_the_tile(
    export_copy, monkeypatch
):
    configs, make = [], compiler._config
    monkeypatch.setattr(compiler, "_config", lambda *arguments: configs.append(make(*arguments)) or configs[-1])
    shapes, profile = [], compiler.profile
    monkeypatch.setattr(compiler, "profile", lambda *arguments: shapes.append(profile(*arguments)) or shapes[-1])
    assert build(export_copy, "tiny", "fp16", max_side=800, workspace_mib=3000)[0].plan.max_side == 800
    trt, (config,) = compiler.library("rtx").trt, configs
    assert shapes == [[(1, 3, 1, 1), (1, 3, 600, 600), (1, 3, 800, 800)]]
    assert config.get_preview_feature(trt.PreviewFeature.RUNTIME_ACTIVATION_RESIZE_10_10)
    assert not config.get_flag(trt.BuilderFlag.TF32)
    assert config.get_memory_pool_limit(trt.MemoryPoolType.WORKSPACE) == 3000 << 20


def test_fp16_comes_before_int8_unless_int8_is_asked_for(small):
    assert main(["--ckpt", "tiny.pt", "--fp16", "--int8", "--builder", "none"]) == 0
    for flags, precision in ([], "fp16"), (["--int8"], "int8"):
        assert main(["--from", "tiny.json", "--builder", "rtx", *flags]) == 0
        assert read_manifest(Path("tiny.json")).plan.precision == precision


def test_a_turing_card_gets_a_plan_of_its_own(export_copy, monkeypatch):
    monkeypatch.setattr(compiler, "find_gpu", lambda: Gpu("RTX 2080", "7.5"))
    manifest, _, _, plan = build(export_copy, "tiny", "fp16", max_side=800)
    assert manifest.plan.compute_capability == "7.5" and fused_attentions(plan)


def test_an_old_estimate_is_replaced_by_what_the_builder_finds(export_copy):
    manifest = read_manifest(Path("tiny.json"))
    variants = tuple(replace(variant, bytes_per_pixel=7000) for variant in manifest.variants)
    Path("tiny.json").write_text(replace(manifest, variants=variants).to_json())
    manifest, _, variant, _ = build(export_copy, "tiny", "fp16")
    assert manifest.plan.max_side == sizing.LONGEST and variant.bytes_per_pixel < 512


def test_without_a_gpu_an_export_gets_a_plan_that_is_not_validated_and_falls_back_aloud(small, capsys):
    assert main(["--ckpt", "tiny.pt", "--fp16", "-o", "out", "--max-side", "800"]) == 0
    manifest = read_manifest(Path("out/tiny.json"))
    assert (manifest.plan.builder, manifest.plan.compute_capability) == ("rtx", "8.0 8.6 8.9 12.0")
    assert manifest.variants[0].check.status == "not validated"
    assert "a TensorRT-RTX plan, cannot run: no NVIDIA GPU" in load("out/tiny.plan").fallback
    with pytest.raises(PnenError, match=r"TensorRT-RTX.*strict"):
        load("out/tiny.plan", strict=True)
    assert load("out/tiny.json", backend="auto", strict=True).fallback is None  # nobody asked for the plan

    assert main(["--from", "out/tiny.json", "--builder", "none", "--triton", "repo"]) == 1
    assert "Triton cannot load tiny.plan, a TensorRT-RTX plan" in capsys.readouterr().err and not Path("repo").exists()


def test_a_new_plan_does_not_inherit_the_old_ones_result_and_a_failed_build_keeps_both(small, capsys):
    assert main(["--ckpt", "tiny.pt", "--fp16", "--builder", "none"]) == 0
    command = ["--from", "tiny.json", "--fp16", "--max-side", "800"]
    assert main(command) == 0
    content = json.loads(Path("tiny.json").read_text())
    index = [(v["backend"], v["precision"]) for v in content["variants"]].index(("tensorrt", "fp16"))
    content["variants"][index]["check"].update(status="passed", worst_psnr=70)
    Path("tiny.json").write_text(json.dumps(content))
    plan = Path("tiny.plan").read_bytes()

    assert main([*command, "--workspace", "1"]) == 0
    assert "keeping the earlier plan" in capsys.readouterr().err and Path("tiny.plan").read_bytes() == plan
    assert read_manifest(Path("tiny.json")).variants[index].check.status == "passed"
    assert main(command) == 0
    assert read_manifest(Path("tiny.json")).variants[index].check.status == "not validated"


def test_a_failed_build_names_its_cause_and_costs_the_export_only_if_a_plan_is_required(small, capsys):
    command = ["--ckpt", "tiny.pt", "--workspace", "1", "-o", "out"]
    assert main([*command, "--require-tensorrt"]) == 1
    assert "raise --workspace" in capsys.readouterr().err and not contents(Path("out"))
    assert main(command) == 0
    assert "without a plan: TensorRT-RTX" in capsys.readouterr().err
    assert Path("out/tiny.onnx").exists() and read_manifest(Path("out/tiny.json")).plan is None


@pytest.mark.parametrize(
    ("option", "reason"), [("for_triton", "Triton cannot load"), ("version_compatible", "no version-compatible")]
)
def test_what_tensorrt_rtx_cannot_do_is_passed_over_by_auto_and_refused_by_name(caplog, option, reason):
    assert not plans.can_build(PlanOptions(**{option: True})) and reason in caplog.text
    with pytest.raises(PnenError, match=reason):
        plans.can_build(PlanOptions(builder="rtx", **{option: True}))


def test_auto_does_not_replace_a_tensorrt_plan_by_one_for_rtx_cards(export_copy, caplog):
    manifest = build(export_copy, "tiny", "fp16", max_side=800)[0]
    manifest = replace(manifest, plan=replace(manifest.plan, builder="tensorrt"))
    with stage(export_copy, "tiny") as staged:
        assert with_plan(manifest, manifest.variants[0], staged, PlanOptions()) == manifest
    assert "--builder rtx would replace it" in caplog.text
