"""The real thing, and a rehearsal of it. `make test-gpu` sets PNEN_REQUIRE_GPU, which turns each skip into a failure.

A rehearsal takes the same steps without a GPU, so that these tests cannot rot: TensorRT-RTX builds the plan, and the
CPU runs the graph that it was built from. It says nothing of how a plan runs.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from tiny import lively, noise, with_opaque_alpha

import pnen_runtime
from pnen_calibration.samples import photo
from pnen_export.cli.export import main
from pnen_runtime.backends import probe, probe_builder
from pnen_runtime.choices import BUILDERS
from pnen_runtime.exports.finding import open_export
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.native import library_path
from pnen_runtime.pixels.metrics import psnr
from pnen_training import load_checkpoint, save_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.evaluation.predictors import run_model

PHOTO = photo(Task("l0"), 3)


def need(what, attempt):
    try:
        attempt()
    except pnen_runtime.PnenError as reason:
        required = os.environ.get("PNEN_REQUIRE_GPU") and what != "rtx"  # it does not serve every GPU
        (pytest.fail if required else pytest.skip)(f"needs {what}: {reason}")


@dataclass
class Machine:
    builder: str
    real: bool

    def export(self, *arguments):
        assert main([*map(str, arguments), "--require-tensorrt", "--builder", self.builder]) == 0

    def load(self, source, backend, precision):
        export = open_export(source)
        (variant,) = (v for v in export.manifest.variants if (v.backend, v.precision) == (backend, precision))
        assert variant.auto and variant.check.trusted
        if not self.real:
            source, backend = export.folder / variant.graph.name, "cpu"
        return pnen_runtime.load(source, backend=backend, precision=precision, strict=True)

    def assert_checked(self, manifest_path):
        manifest = read_manifest(manifest_path)
        variant = next(
            v for v in manifest.variants if v.backend == "tensorrt" and v.precision == manifest.plan.precision
        )
        assert (manifest.plan.builder, variant.check.status) == (
            self.builder,
            "passed" if self.real else "not validated",
        )


@pytest.fixture(params=[*(pytest.param(builder, marks=pytest.mark.gpu) for builder in BUILDERS), "rehearsal"])
def machine(request):
    if request.param != "rehearsal":
        need(request.param, lambda: probe_builder(request.param))
        return Machine(request.param, real=True)
    pytest.importorskip("tensorrt_rtx")
    try:
        probe_builder("rtx")
    except pnen_runtime.PnenError:
        return Machine("rtx", real=False)
    pytest.skip("the real thing runs here")


@pytest.mark.parametrize(
    ("flags", "precision", "least"), [([], "fp32", 80), (["--fp16"], "fp16", 50), (["--int8"], "int8", 38)]
)
def test_a_plan_builds_and_matches_pytorch(machine, tmp_path, flags, precision, least):
    # Calibrating l0 takes a CPU minutes, so a rehearsal has a small model.
    model, image = (load_checkpoint("l0"), PHOTO) if machine.real else (lively(), PHOTO[:150, :270])
    save_checkpoint(model, tmp_path / "a.pt", "l0")
    side = max(640, open_export("l0").manifest.model.smallest_side)
    machine.export("--ckpt", tmp_path / "a.pt", "--max-side", side, *flags)
    machine.assert_checked(tmp_path / "a.json")
    with machine.load(tmp_path / "a.plan", "tensorrt", precision) as engine:
        for part in (image, image[100:149, 200:265], image[:7, :131], image[:1, :1], image):
            assert psnr(engine(part), run_model(model, part)) >= least
        wide = np.pad(image[:100], ((0, 0), (0, side), (0, 0)), "symmetric")  # beyond the profile, so in tiles
        assert psnr(engine(wide), run_model(model, wide)) >= min(least, 50)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper"},
        {"preset": "released", "attention": "global"},
        {"block": "apnb"},
        {"arch": "memnet-pnb", "scale": 3},
        {"arch": "rdn-pnb", "channels": 1},
        {"arch": "unet-pnb"},
    ],
    ids=str,
)
def test_every_kind_of_graph_builds_and_passes_the_gate(machine, tmp_path, options):
    save_checkpoint(lively(**options), tmp_path / "a.pt")
    machine.export("--ckpt", tmp_path / "a.pt", "--fp16", "--attention", options.get("attention", "window"))
    machine.assert_checked(tmp_path / "a.json")


def test_the_shipped_l0_gets_an_fp16_plan_that_takes_1080p_whole(machine, tmp_path):
    machine.export("--from", "l0", "-o", tmp_path)
    machine.assert_checked(tmp_path / "l0.json")
    manifest = read_manifest(tmp_path / "l0.json")
    assert manifest.plan.precision == "fp16" and manifest.plan.max_side >= 1920
    assert manifest.variants[0].bytes_per_pixel * 1920 * 1080 <= 1 << 30  # the default budget
    frame, counts = noise(1080, 1920, 3) if machine.real else noise(33, 70, 3), []
    with machine.load(tmp_path / "l0.plan", "tensorrt", "fp16") as engine:
        assert engine(frame, progress=lambda _, total: counts.append(total)).shape == frame.shape
    assert set(counts) == {1}


@pytest.mark.gpu
def test_tensorrt_alone_loads_a_version_compatible_plan(tmp_path):
    need("tensorrt", lambda: probe_builder("tensorrt"))
    from polygraphy.backend.trt import TrtRunner, engine_from_bytes

    Machine("tensorrt", real=True).export("--from", "l0", "--version-compatible", "-o", tmp_path)
    with TrtRunner(engine_from_bytes((tmp_path / "l0.plan").read_bytes())) as runner:
        assert runner.infer({"input": noise(1, 3, 33, 70)})["output"].shape == (1, 3, 33, 70)


@pytest.mark.parametrize(
    "real", [pytest.param(True, marks=pytest.mark.gpu, id="cuda"), pytest.param(False, id="rehearsal")]
)
@pytest.mark.parametrize(("precision", "least"), [("fp32", 80), ("fp16", 50)])
def test_onnxruntime_on_cuda_matches_pytorch(real, precision, least):
    if real:
        need("cuda", lambda: probe("cuda"))
    engine, image = Machine("none", real).load("l0", "cuda", precision), PHOTO if real else PHOTO[:100, :130]
    assert psnr(engine(image), run_model(load_checkpoint("l0"), image)) >= least


@pytest.fixture
def frames(machine, tmp_path):
    """An export of l0-tiny for frames, such a frame, and the CPU's engine to compare with."""
    height, width = (1080, 1920) if machine.real else (36, 64)
    machine.export("--from", "l0-tiny", "--frames", f"{width}x{height}", "-o", tmp_path)
    frame = (np.pad(PHOTO, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width] * 255).astype(np.uint8)
    return tmp_path / "l0-tiny.json", frame, pnen_runtime.load("l0-tiny", backend="cpu", precision="fp32")


def alike(a, b):
    return psnr(a / 255, b / 255) >= 48


def test_a_plan_for_frames_serves_two_threads_at_changing_strengths(machine, frames):
    manifest, frame, reference = frames
    assert read_manifest(manifest).frames.variants[0].check.status == ("passed" if machine.real else "not validated")
    jobs = [(frame, 1), (frame[::-1], 4), (with_opaque_alpha(frame), 0.25), (255 - frame, 1)]
    backend = "tensorrt" if machine.real else "cpu"
    with pnen_runtime.load(manifest.with_suffix(".frames.onnx"), backend=backend, strict=True) as engine:
        with ThreadPoolExecutor(2) as pool:  # twice each, so that both lanes come to replay their graph
            results = list(pool.map(lambda job: engine(job[0], strength=job[1]), jobs * 2))
        assert ".frames." in repr(engine)
        expected = [reference(image, strength=strength) for image, strength in jobs]
        assert all(map(alike, results, expected * 2))
        assert alike(engine(frame[1:]), reference(frame[1:])) and ".frames." not in repr(engine)


@pytest.mark.gpu
@pytest.mark.parametrize("machine", BUILDERS, indirect=True)
def test_a_frame_on_the_gpu_stays_there_on_the_callers_stream(frames):
    manifest, frame, reference = frames
    with pnen_runtime.load(manifest, strict=True) as engine, torch.cuda.stream(stream := torch.cuda.Stream()):
        for strength in (1, 2, 4):
            result = engine(255 - torch.tensor(255 - frame).cuda(), strength=strength, stream=stream.cuda_stream)
            assert result.is_cuda and alike(result.cpu().numpy(), reference(frame, strength=strength))


class Image(ctypes.Structure):
    """pnen_image."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, ctypes.c_ssize_t) for name in ("width", "height", "stride")),
        *((name, ctypes.c_int) for name in ("layout", "sample")),
    )


@pytest.mark.gpu
@pytest.mark.parametrize("machine", ["tensorrt", "rtx"], indirect=True)
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_libpnen_runs_a_plan_for_frames_from_either_memory(machine, frames, device):
    if machine.builder == "rtx":
        pytest.importorskip("onnxruntime_ep_nv_tensorrt_rtx")  # which also makes the links that it needs
    manifest, frame, reference = frames
    pnen, engine, stream = ctypes.CDLL(library_path("pnen")), ctypes.c_void_p(), torch.cuda.Stream()
    pnen.pnen_last_error.restype = ctypes.c_char_p
    assert pnen.pnen_open(bytes(manifest), None, ctypes.byref(engine)) == 0, pnen.pnen_last_error()
    process = pnen.pnen_process_on_device if device == "cuda" else pnen.pnen_process
    for picture in (frame, 255 - frame, frame // 2):
        with torch.cuda.stream(stream):
            tensors = [torch.tensor(picture, device=device) for _ in range(2)]
        images = (ctypes.byref(Image(tensor.data_ptr(), 1920, 1080, 3 * 1920, 2, 1)) for tensor in tensors)
        assert process(engine, *images, None, ctypes.c_void_p(stream.cuda_stream)) == 0, pnen.pnen_last_error()
        assert alike(tensors[1].cpu().numpy(), reference(picture))
    pnen.pnen_close(engine)


@pytest.mark.gpu
def test_onnxruntime_on_cuda_takes_the_graph_for_frames(tmp_path):
    need("cuda", lambda: probe("cuda"))
    assert main(["--from", "l0-tiny", "--frames", "64x36", "--builder", "none", "-o", str(tmp_path)]) == 0
    engine = pnen_runtime.load(tmp_path / "l0-tiny.json", backend="cuda", strict=True)
    frame = (PHOTO[:36, :64] * 255).astype(np.uint8)
    assert alike(engine(frame, strength=2), pnen_runtime.load("l0-tiny", backend="cpu")(frame, strength=2))
    assert ".frames." in repr(engine)
