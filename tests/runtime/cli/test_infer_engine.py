"""What the engine offers, as `pnen-infer` uses it: planes, memory, repeated frames, luma and settings."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from clips import ffmpeg, make, needs_ffmpeg, samples
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from pnen_runtime import Frame, hosting, load
from pnen_runtime.cli import infer
from pnen_runtime.exports.graph_header import METADATA_KEY, GraphHeader
from pnen_runtime.exports.manifest import File, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec, Setting
from pnen_runtime.images import read_image

PLAIN = ModelSpec("pairs", 3, 1, "none", 1, 4)


def make_greys(luma, options=""):
    ffmpeg(f"-f lavfi -i \"color=s=32x32:d=0.8,geq=lum='{luma}':cb=128:cr=128\" {options} in.y4m")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a model that copies, and gives for each of its runs the grey level that it saw and that it remembered."""
    monkeypatch.chdir(tmp_path)

    def run(*words, memory_frames=3):
        seen, variant = [], Variant("cpu", "fp32", File("none.onnx", ""), 1)

        def network(batch, result):
            result[:, :3], result[:, 3:] = batch[:, :3], 1
            remembered = round(batch[0, 3, 0, 0] * 219) if memory_frames and batch[0, 6, 0, 0] else None
            seen.append((round(batch[0, 0, 0, 0] * 219), remembered))

        manifest = Manifest(replace(PLAIN, memory_frames=memory_frames), variant.graph, (variant,))
        Path("m.json").write_text(manifest.to_json())
        opened = SimpleNamespace(run=network, close=lambda: None, max_side=None)
        monkeypatch.setattr(hosting, "STAND_INS", {"cpu": lambda _: opened})
        assert infer.main(["--engine", "m.json", *words]) == 0
        return seen

    return run


@needs_ffmpeg
def test_a_model_with_memory_is_warmed_up_on_the_frames_before_a_stretch(run):
    make_greys("16+N")
    seen = run("in.y4m", "--start", "0.4", "--duration", "0.08", "-o", "in_m.y4m")
    assert seen == [(7, None), (8, 7), (9, 8), (10, 9), (11, 10)]
    assert list(samples("in_m.y4m", "yuv420p")[::1536]) == [26, 27]


@needs_ffmpeg
def test_each_field_has_a_memory_of_its_own(run):
    make_greys("16+4*N+100*mod(Y,2)", "-vf setfield=tff -field_order tt")
    (top, _), (bottom, _), *later = run("in.y4m", "--duration", "0.08")
    assert bottom - top == pytest.approx(100, abs=1) and [remembered for _, remembered in later] == [top, bottom]


@needs_ffmpeg
@pytest.mark.parametrize(("memory_frames", "runs"), [(0, 1), (3, 4)])
def test_a_frame_that_repeats_is_not_run_again_once_the_memory_has_settled(run, memory_frames, runs):
    make_greys("16+50*trunc(N/10)")
    seen = run("in.y4m", "-o", "in_m.y4m", memory_frames=memory_frames)
    assert [level for level, _ in seen] == [0] * runs + [50] * runs
    assert_array_equal(samples("in_m.y4m", "yuv420p"), samples("in.y4m", "yuv420p"))


def test_an_animation_is_a_clip_and_pages_are_not(run):
    for name in ("a.png", "a.tif"):
        first, *others = (Image.new("RGB", (8, 8), (level,) * 3) for level in (0, 255, 0))
        first.save(name, save_all=True, append_images=others, duration=40)
    assert run("a.png") == [(0, None), (219, 0), (0, 219)]
    assert run("a.tif") == [(0, None), (219, None), (0, None)]
    with Image.open("a_m.png") as result:
        assert [frame.getpixel((0, 0))[0] for frame in ImageSequence.Iterator(result)] == [0, 255, 0]


@needs_ffmpeg
@pytest.mark.parametrize(("layout", "flags"), [("yuv420p", []), ("yuv422p10le", []), ("yuv420p", ["--luma"])])
def test_a_clip_gets_the_planes_that_python_gets(engine, models, layout, flags):
    make("in.y4m", f"-vf noise=alls=20 -frames:v 1 -pix_fmt {layout} -chroma_sample_location left -strict -1")
    assert infer.main([*engine[2:], "--engine", str(models / "big.onnx"), "in.y4m", "--format", "y4m", *flags]) == 0
    before, after = (Path(name).read_bytes().partition(b"FRAME\n")[2] for name in ("in.y4m", "in_big.y4m"))
    frame = Frame.from_buffer(before, 96, 64, layout, matrix="bt601")
    assert after == load(models / "big.onnx")(frame, luma=bool(flags)).tobytes()


@needs_ffmpeg
def test_denoise_on_a_clip_points_to_the_model_for_clips(engine, capsys):
    for source, points in (("a.png", False), (make("in.y4m", "-frames:v 1"), True)):
        assert infer.main(["--engine", "denoise", source]) == 0
        assert ("denoise-video" in capsys.readouterr().err) == points


def test_a_setting_holds_for_one_run(engine):
    model = onnx.parser.parse_model("""<ir_version: 9, opset_import: ["" : 18]>
        dim (float[n, 3, h, w] input, float gain) => (float[n, 3, h, w] output) <float gain = {1}> {
            output = Mul(input, gain)
        }""")
    model.graph.input[1].name = model.graph.initializer[0].name = model.graph.node[0].input[1] = "set/gain"
    header = GraphHeader(replace(PLAIN, settings=(Setting("gain", 1),)), "fp32", 100)
    onnx.helper.set_model_props(model, {METADATA_KEY: header.to_json()})
    onnx.save(model, "dim.onnx")
    for flags, gain in ((["--set", "gain=0.5"], 0.5), ([], 1)):
        assert infer.main([*engine[2:], "--engine", "dim.onnx", "a.png", *flags]) == 0
        assert_allclose(read_image("a_dim.png").pixels, read_image("a.png").pixels * np.float32(gain), atol=0.501)
