"""The WebGPU back end on the software device that webgpu.sh has set up. Its shaders compute in real FP16."""

import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime_ep_webgpu
import pytest
import torch
from c.programs import OK, ROOT, UNAVAILABLE, Programs, run, vulkan_showing
from tiny import lively, noise, pan

from pnen_calibration.samples import built_in, middle
from pnen_calibration.simulation import Precisions, simulate
from pnen_export.cli.export import main as export
from pnen_export.graphs.writer import GraphWriter
from pnen_export.package.implied import HALF_SUMS_DB
from pnen_export.sources.tracing import trace
from pnen_runtime import PnenError, load, native
from pnen_runtime.backends import open_variant
from pnen_runtime.exports.graph_header import GraphHeader
from pnen_runtime.exports.manifest import File, Manifest, Variant, read_manifest
from pnen_runtime.exports.shipped import FOLDER, shipped_names
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.tiles import run_tiled
from pnen_training import save_checkpoint
from pnen_training.checkpoint import read_checkpoint

AGREEMENT_DB = 2
ESTIMATE_DB = 3
"""An export simulates FP16 sums on a part of one sample only."""
ALLOW_SOFTWARE, BUFFER_LIMIT = "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER", 128 << 20  # lavapipe's
IMAGE = noise(24, 32, 3)


def scores(model, task, engine, kept=()):
    """The worst PSNR on three samples: on the device, simulated with FP16 sums, and simulated with FP32 sums."""
    graph, samples = trace(model), built_in(task, model.config.channels)
    half, found = Precisions(frozenset(graph.body()) - set(kept)), []
    for name in ("photo 131×97", "noise", "chequerboard"):
        exact = simulate(graph, image := middle(samples[name], 32))
        results = engine(image), simulate(graph, image, replace(half, half_sums=True)), simulate(graph, image, half)
        found.append([psnr(result, exact) for result in results])
    return np.min(found, axis=0)


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_model_passes_the_fp16_gate_as_simulated(name):
    checkpoint, engine = read_checkpoint(name), load(name, backend="webgpu", precision="fp16", strict=True)
    kept = read_manifest(FOLDER / name / f"{name}.json").about["kept_in_fp32"]
    kept = kept.get("fp16-sums", kept["fp16"])
    real, half_sums, full_sums = scores(checkpoint.model, checkpoint.task, engine, kept)
    print(f"\n{name}: {real:.1f} dB; simulated {half_sums:.1f} with FP16 sums, {full_sums:.1f} with FP32 sums")
    assert real >= 50 and real == pytest.approx(half_sums, abs=AGREEMENT_DB)
    assert full_sums - real <= HALF_SUMS_DB


def exported_from(model, folder, *options):
    save_checkpoint(model, folder / "new.pt", "pairs")
    assert export(["--ckpt", str(folder / "new.pt"), "--fp16", *options]) == 0
    return folder / "new.json"


def checks(path):
    return {variant.precision: variant.check for variant in read_manifest(path).variants if variant.backend == "webgpu"}


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    """The manifest of a new U, whose block carries colours."""
    model = lively("unet-pnb")
    assert model.config.colour
    return exported_from(model, tmp_path_factory.mktemp("new"), "--frames", "32x24")


def test_a_new_export_is_gated_on_the_device_and_scores_as_simulated(new):
    half, full = checks(new)["fp16"], checks(new)["fp32"]
    print(f"\nunet-pnb: {half.worst_psnr} dB in the gate; simulated {half.simulated_psnr}; {full.worst_psnr} in FP32")
    assert (half.status, full.status) == ("passed", "passed") and "a software device" in half.note
    assert half.worst_psnr == pytest.approx(half.simulated_psnr, abs=ESTIMATE_DB)


def wholly_in_fp16(graph, folder):
    """IMAGE on the device, with no layer left in FP32 as calibration would leave it."""
    spec = ModelSpec("pairs", 3, 1, "none", 1, 16)
    writer = GraphWriter(graph, "sdpa", Precisions(frozenset(graph.body())))
    (path := folder / "half.onnx").write_bytes(writer.model(GraphHeader(spec, "fp16", 1)).SerializeToString())
    variant = Variant("webgpu", "fp16", File.of(path), 1)
    return run_tiled(open_variant(variant, Manifest(spec, variant.graph, ()), folder).run, spec, IMAGE, sys.maxsize)


@torch.no_grad()
def scaled(gain):
    """The same function whatever the gain, with one layer's values that many times as large."""
    unit = (model := lively(block="none")).dilated[0][2]
    unit.first.weight *= gain
    unit.first.bias *= gain
    unit.second.weight /= gain
    return model


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_the_device_goes_wrong_where_the_simulation_overflows(tmp_path):
    """A shader's ReLU may turn NaN into 0. That only loses the layer, but WebGPU does not promise it."""
    found = []
    for graph in (trace(scaled(1e3)), trace(scaled(1e6))):
        simulated = simulate(graph, IMAGE, Precisions(frozenset(graph.body()), half_sums=True))
        found += [psnr(result, simulate(graph, IMAGE)) for result in (wholly_in_fp16(graph, tmp_path), simulated)]
    fitting, fitting_simulated, overflowing, overflowing_simulated = found
    print(f"\nwithin FP16: {fitting:.1f} dB; simulated {fitting_simulated:.1f}; beyond it: {overflowing:.1f}")
    assert fitting == pytest.approx(fitting_simulated, abs=AGREEMENT_DB)
    assert np.isnan(overflowing_simulated) and (np.isnan(overflowing) or overflowing < fitting - 10)


def test_calibration_rescues_a_network_that_overflows(tmp_path):
    half = checks(exported_from(scaled(1e6), tmp_path))["fp16"]
    print(f"\nrescued: {half.worst_psnr} dB in the gate; simulated {half.simulated_psnr}")
    assert half.status == "passed" and half.worst_psnr == pytest.approx(half.simulated_psnr, abs=ESTIMATE_DB)


@torch.no_grad()
def test_a_sum_that_overflows_only_on_its_way_is_foreseen(tmp_path):
    first, second = torch.nn.Conv2d(3, 64, 1), torch.nn.Conv2d(64, 3, 1)
    first.weight.fill_(100)
    second.weight[:, :32], second.weight[:, 32:] = 50, -50
    graph = trace(torch.nn.Sequential(first, torch.nn.ReLU(), second, torch.nn.Conv2d(3, 3, 3, padding=1)).eval())
    half = Precisions(frozenset(graph.body()))
    assert np.isfinite(simulate(graph, IMAGE, half)).all()
    assert not np.isfinite(simulate(graph, IMAGE, replace(half, half_sums=True))).all()
    assert not np.isfinite(wholly_in_fp16(graph, tmp_path)).all()


def test_engines_on_several_threads_share_the_device(new):
    engines = [load(new, backend="webgpu", strict=True) for _ in range(3)]
    expected = engines[0](IMAGE)
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(result, expected) for result in pool.map(lambda run: run(IMAGE), engines * 4))


class OnTheDevice(Programs):
    def __init__(self, folder):
        super().__init__(folder)
        self.env = {**os.environ, **self.env, "PNEN_WEBGPU_PLUGIN": onnxruntime_ep_webgpu.get_library_path()}

    def __call__(self, program, *arguments, stdin=b""):
        return run(self.folder / program, *arguments, stdin=stdin, env=self.env).stdout  # Dawn writes to stderr


@pytest.fixture(scope="module")
def drive_folder(tmp_path_factory):
    folder, flags = tmp_path_factory.mktemp("c"), (f"-I{native.FOLDER}", f"-Wl,-rpath,{native.FOLDER}")
    run("cc", ROOT / "tests" / "c" / "drive.c", native.FOLDER / "libpnen.so", *flags, "-o", folder / "drive")
    return folder


@pytest.fixture
def c(drive_folder):
    return OnTheDevice(drive_folder)


def edited(new, folder, change):
    """A copy of the export with what `change` makes of each variant, if anything."""
    path, manifest = Path(shutil.copytree(new.parent, folder / "copy"), new.name), read_manifest(new)
    path.write_text(replace(manifest, variants=tuple(filter(None, map(change, manifest.variants)))).to_json())
    return path


def stored(simulated):
    """As a release without WebGPU wrote it."""

    def change(variant):
        check = replace(variant.check, simulated_psnr=simulated) if variant.precision == "fp16" else variant.check
        return variant.backend != "webgpu" and replace(variant, check=check)

    return change


def failing(variant):
    fails = (variant.backend, variant.precision) == ("webgpu", "fp16")
    return replace(variant, check=replace(variant.check, status="failed")) if fails else variant


@pytest.mark.parametrize(
    ("change", "options", "expected"),
    [
        (lambda variant: variant, {"backend": "webgpu"}, "webgpu fp16"),
        (lambda variant: variant, {"backend": "webgpu", "precision": "fp32"}, "webgpu fp32"),
        (lambda variant: variant, {"precision": "fp32"}, "cpu fp32"),
        (lambda variant: variant, {"precision": "fp16"}, "cpu fp16"),
        (stored(70.0), {"backend": "webgpu"}, "webgpu fp16"),
        (stored(69.9), {"backend": "webgpu"}, "webgpu fp32"),
        (failing, {"backend": "webgpu"}, "webgpu fp32"),
    ],
)
def test_c_and_python_make_the_same_choice_and_pixels(c, new, tmp_path, change, options, expected):
    path = edited(new, tmp_path, change)
    engine, result = load(path, strict=True, **options), c.drive(path, IMAGE, strict=True, **options)
    assert result.status == OK, result.error
    assert f"{engine.backend} {engine.precision}" == f"{result.backend} {result.precision}" == expected
    assert psnr(result.image, engine(IMAGE)) >= 100


def test_frames_run_on_the_device_in_both_runtimes(c, new):
    (variant,) = (variant for variant in read_manifest(new).frames.variants if variant.backend == "webgpu")
    assert variant.check.status == "passed"
    path, frame = new.with_suffix(".frames.onnx"), (IMAGE * 255).astype(np.uint8)
    result = load(path, backend="webgpu", strict=True)(frame)
    assert np.array_equal(c.drive(path, frame, backend="webgpu", strict=True).image, result)
    assert np.abs(result.astype(int) - load(new, backend="cpu", precision="fp32")(frame)).max() <= 2


def test_a_clip_keeps_its_state_on_the_device(video):
    (variant,) = (variant for variant in read_manifest(video).frames.variants if variant.backend == "webgpu")
    assert variant.check.status == "passed"
    frames, path = (
        [(frame.clip(0, 1) * 255).astype(np.uint8) for frame in pan(3, 30, 45)],
        video.with_suffix(".frames.onnx"),
    )
    with load(path, backend="webgpu", strict=True) as engine:
        found = np.array(list(map(engine.clip(), frames)), int)
        assert ".frames." in repr(engine)
    assert np.abs(found - list(map(load(video, backend="cpu", precision="fp32").clip(), frames))).max() <= 2


def test_checking_a_stored_export_again_gates_it_on_the_device(new, tmp_path):
    assert not checks(path := edited(new, tmp_path, stored(60.0)))
    assert export(["--from", str(path), "--builder", "none"]) == 0
    assert load(path, backend="webgpu", strict=True).precision == "fp16"


def test_a_graph_runs_without_its_manifest_unless_its_attention_is_fused(c, new, tmp_path):
    path, fused = (shutil.copy(new.with_suffix(suffix), tmp_path) for suffix in (".fp16.onnx", ".fp16-fused.onnx"))
    assert psnr(c.drive(path, IMAGE, backend="webgpu").image, load(path, backend="webgpu")(IMAGE)) >= 100
    with pytest.raises(PnenError, match="fused attention") as refusal:
        load(fused, backend="webgpu")
    assert c.drive(fused, backend="webgpu").error == str(refusal.value)


def test_tiles_stay_within_the_buffer_limit_whatever_the_budget(c, new, tmp_path):
    spec = read_manifest(new).model
    side = spec.smallest_side + spec.align
    path = edited(new, tmp_path, lambda v: replace(v, bytes_per_pixel=BUFFER_LIMIT // side**2))
    engine, counts = load(path, backend="webgpu", strict=True, memory=1 << 16), []
    for width in (side, side + 1):
        result = c.drive(path, image := noise(8, width, 3), backend="webgpu", strict=True, memory=1 << 16)
        assert psnr(result.image, engine(image, lambda _, total: counts.append(total))) >= 100
        assert result.tiles == counts[-1] == (1 if width == side else 2)


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [(ALLOW_SOFTWARE, "0", f"needs {ALLOW_SOFTWARE}=1"), ("VK_ICD_FILENAMES", "none", "no device")],
)
def test_without_a_usable_device_both_say_why_and_auto_runs_on_the_cpu(c, new, variable, value, reason):
    c.env[variable] = value
    code = "import sys, pnen_runtime as p; print(p.load(sys.argv[1], strict=True).backend)"
    done = run(sys.executable, "-c", f"{code}; p.load(sys.argv[1], backend='webgpu')", new, env=c.env, status=1)
    refused = c.drive(new, backend="webgpu")
    assert refused.status == UNAVAILABLE and reason in refused.error and refused.error in done.stderr.decode()
    assert done.stdout.decode().strip() == c.drive(new, strict=True).backend != "webgpu"


def test_a_gpu_that_only_vulkan_shows_is_offered(c, tmp_path):
    """As on Jetson. The loader is a double, so nothing can run."""
    del c.env[ALLOW_SOFTWARE]
    c.env["LD_LIBRARY_PATH"] = str(vulkan_showing([(1, "Tegra", 1 << 30)], tmp_path))
    code = "from pnen_runtime.backends import *; require_webgpu_gpu(); print(probe('webgpu'))"
    assert run(sys.executable, "-c", code, env=c.env).stdout.endswith(b" on Tegra\n")


def test_a_fork_is_told_at_once_that_it_cannot_use_the_device(new):
    script = """
import os, pickle, sys, numpy as np
from pnen_runtime import PnenError, load
engine, image = load(sys.argv[1], backend="webgpu"), np.zeros((4, 4))
if not os.fork():
    for each in (engine, pickle.loads(pickle.dumps(engine))):
        try:
            each(image)
        except PnenError as error:
            print("spawn" in str(error), flush=True)
        each.close()
    os._exit(0)
os.wait()
engine(image)
"""
    assert run(sys.executable, "-c", script, new).stdout.split() == [b"True", b"True"]


def test_the_checkup_covers_the_device(new):
    report = json.loads(run(sys.executable, "-m", "pnen_export.cli.info", "--check", "--json", new).stdout)
    assert {row["precision"] for row in report["results"] if row["backend"] == "webgpu" and row["passed"]} == {
        "fp16",
        "fp32",
    }
