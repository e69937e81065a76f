import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, probe, samples, times
from numpy.testing import assert_array_equal
from PIL import Image

from pnen_runtime import Engine
from pnen_runtime.cli.infer import main
from pnen_runtime.images import decode_image, read_image, reading, write_image

PIXELS = np.random.default_rng(0).integers(0, 256, (10, 14, 3), np.uint8)
"""Those of a.png."""


def in_new_process(arguments, **options):
    """The finished process, and the packages that it imported."""
    code = "import sys; from pnen_runtime.cli.infer import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-X", "importtime", "-c", code, *arguments], capture_output=True, **options)
    return done, {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.decode().splitlines()}


def test_the_result_lies_beside_the_input_and_one_line_says_what_ran(engine, capsys):
    assert main([*engine, "a.png"]) == 0
    assert_array_equal(read_image("a_neg.png").pixels, 255 - PIXELS)
    out, err = capsys.readouterr()
    assert out == "a_neg.png\n"
    assert err.count("\n") == 1 and "cpu" in err.lower()


def test_depth_and_alpha_come_through(engine):
    pixels = np.dstack([PIXELS, PIXELS[..., 0]]).astype(np.uint16) * 251
    write_image("deep.png", pixels)
    assert main([*engine, "deep.png", "-o", "new/deep.TIF"]) == 0
    assert_array_equal(read_image("new/deep.TIF").pixels, np.dstack([65535 - pixels[..., :3], pixels[..., 3]]))


def test_a_comparison_shows_the_enlarged_input_left_of_the_result(engine, models):
    assert main([*engine, "--engine", str(models / "big.onnx"), "a.png", "--compare"]) == 0
    doubled = PIXELS.repeat(2, 0).repeat(2, 1)
    assert_array_equal(read_image("a_big_compare.png").pixels, np.hstack([doubled, 255 - doubled]))


def test_a_bad_file_is_named_and_the_report_covers_every_input(engine, capsys):
    Path("b.jpg").write_text("text")
    write_image("c.png", PIXELS.astype(np.uint16))
    write_image("out/a.jpg", PIXELS)
    assert main([*engine, ".", "-r", "-o", "out", "--format", "jpg", "--skip-existing", "--json"]) == 1
    out, err = capsys.readouterr()
    report = json.loads(out)
    assert [report[key] for key in ("engine", "backend", "precision", "fallback")] == ["neg", "cpu", "fp32", None]
    skipped, failed, done = report["files"]
    assert (skipped["status"], failed["status"], failed["output"]) == ("skipped", "failed", None)
    assert (done["output"], done["width"], done["height"]) == ("out/c.jpg", 14, 10)
    assert failed["error"] in err and done["notices"][0] in err and "1 done, 1 skipped, 1 failed" in err


def test_quality_reaches_the_encoder(engine):
    for quality in ("20", "90"):
        assert main([*engine, "a.png", "-o", f"{quality}.jpg", "--quality", quality]) == 0
    assert Path("20.jpg").stat().st_size < Path("90.jpg").stat().st_size


def test_an_animated_gif_stays_a_gif(engine, capsys):
    Image.fromarray(PIXELS).save("b.gif", save_all=True, append_images=[Image.fromarray(~PIXELS)], duration=50)
    assert main([*engine, "b.gif", "--json"]) == 0
    (entry,) = json.loads(capsys.readouterr().out)["files"]
    assert (entry["output"], entry["frames"]) == ("b_neg.gif", 2)
    assert main([*engine, "b.gif", "-o", "c.gif"]) == 0
    with Image.open("c.gif") as image:
        assert_array_equal(image.convert("RGB"), ~PIXELS)


def test_a_folder_run_takes_every_format_and_names_what_it_leaves_out(engine, capsys):
    for name in ("b.ppm", "c.tga", "d.jp2", "e.jxl", ".f.png"):
        write_image(name, PIXELS)
    Image.fromarray(PIXELS).save("g.dds")
    Image.fromarray(PIXELS[..., 0] > 99).save("h.pbm")
    for name in ("i.exr", "j.NEF", "k.svg", "l.mp4", "notes.txt", "main.ts", "._a.png", "a.pgw"):
        Path(name).write_text("text")
    assert main([*engine, ".", "-o", "out", "--json"]) == 0
    out, err = capsys.readouterr()
    report, names = json.loads(out), ["a.png", "b.ppm", "c.tga", "d.jp2", "e.jxl", "g.png", "h.pgm"]
    assert [entry["output"] for entry in report["files"]] == [f"out/{name}" for name in names]
    for name in names[:-1]:
        assert_array_equal(read_image(f"out/{name}").pixels, ~PIXELS)
    assert [entry["input"] for entry in report["left_out"]] == [".f.png", "i.exr", "j.NEF", "k.svg", "l.mp4"]
    assert all(f"{entry['input']}: {entry['reason']}" in err for entry in report["left_out"])
    assert "a.pgw" in report["files"][0]["notices"][0]


def test_the_range_reaches_the_picture(engine):
    write_image("b.png", PIXELS + np.uint16(1000))
    assert main([*engine, "--range", "1000", "1255", "b.png"]) == 0
    assert_array_equal(read_image("b_neg.png").pixels, 1255 - PIXELS.astype(int))


def test_strength_and_wrap_reach_the_engine(engine, monkeypatch):
    keywords, call = [], Engine.__call__
    monkeypatch.setattr(Engine, "__call__", lambda *given, **named: keywords.append(named) or call(*given, **named))
    assert main([*engine, "a.png", "--strength", "0.5", "--wrap"]) == 0
    assert [(each["strength"], each["wrap"]) for each in keywords] == [(0.5, True)]
    assert set(read_image("a_neg.png").pixels.flat) <= {127, 128}  # halfway to the negative


@needs_ffmpeg
def test_a_clip_is_taken_when_named_or_asked_for(engine, capsys):
    make("clip.mkv")
    make("old.avi")
    assert main([*engine, "clip.mkv", "--compare", "--fast-encode"]) == 0
    assert capsys.readouterr().out == "clip_neg.mkv\nclip_neg_compare.mkv\n"
    assert np.abs(samples("clip_neg.mkv", "rgb24") + samples("clip.mkv", "rgb24") - 255).mean() < 4
    assert probe("clip_neg_compare.mkv")["streams"][0]["width"] == 192
    assert main([*engine, ".", "-o", "out", "--videos", "--fast-encode", "--json"]) == 0
    files = json.loads(capsys.readouterr().out)["files"]
    assert [(each["output"], each["frames"]) for each in files] == [
        ("out/a.png", 1),
        ("out/clip.mkv", 10),
        ("out/old.mp4", 10),
    ]
    assert main([*engine, "clip.mkv", "--format", "mov", "--quality", "50", "--fast-encode"]) == 0
    assert len(times("clip_neg.mov")) == 10


@needs_ffmpeg
def test_the_content_tells_a_clip_whatever_its_name(engine, capsys):
    kinds = {"VTS_01_1.VOB": "vob", "b.mxf": "mxf", "c.MOD": "dvd", "d.m2v": "mpeg2video", "e.264": "h264"}
    kinds |= {"f": "mpegts", "g.jpg": "matroska"}
    outputs = " ".join(f"-f {muxer} {name}" for name, muxer in kinds.items())
    ffmpeg(f"-f lavfi -i color=s=32x32:d=0.4 {outputs}")
    ffmpeg("-f lavfi -i sine=d=0.1 song.m4a song.ogg")
    Path("go.mod").write_text("module pnen")
    assert main([*engine, ".", "-o", "out", "--json"]) == 0
    left_out = json.loads(capsys.readouterr().out)["left_out"]
    assert left_out == [{"input": name, "reason": "it is a video; --videos takes those too"} for name in kinds]
    assert main([*engine, ".", "-o", "out", "--videos", "--fast-encode", "--skip-existing", "--json"]) == 0
    clips = [each for each in json.loads(capsys.readouterr().out)["files"] if each["status"] == "done"]
    assert [(each["output"], each["frames"]) for each in clips] == [(f"out/{Path(n).stem}.mp4", 10) for n in kinds]


def test_a_folder_run_holds_rare_formats_to_the_limit_from_the_start(engine, monkeypatch):
    Image.fromarray(PIXELS).save("b.dds")
    assert main([*engine, "a.png"]) == 0  # so that no module is first imported with the stand-in
    limits, open_image = [], reading.open_image
    monkeypatch.setattr(reading, "open_image", lambda path, **limit: limits.append(limit) or open_image(path, **limit))
    assert main([*engine, ".", "--max-pixels", "100"]) == 1
    assert limits and all(limit["max_pixels"] == 100 for limit in limits)


def test_a_clip_without_pyav_names_the_extra(engine, monkeypatch, capsys):
    Path("clip.mp4").write_bytes(b"\0\0\0\x18ftypisom")
    monkeypatch.setitem(sys.modules, "av", None)
    assert main([*engine, "clip.mp4", "a.png"]) == 1
    assert "[video]" in capsys.readouterr().err and Path("a_neg.png").exists()


def test_a_still_gif_becomes_a_png(engine):
    Image.fromarray(PIXELS).save("b.gif")
    assert main([*engine, "b.gif"]) == 0
    assert read_image("b_neg.png").size == (14, 10)


def test_a_name_that_is_not_utf8_is_printed_as_it_is(engine, capsysbinary):
    name = Path("a.png").rename(os.fsdecode(b"caf\xe9.png"))
    assert main([*engine, str(name)]) == 0
    assert capsysbinary.readouterr().out == b"caf\xe9_neg.png\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["gone.png"], "gone.png: No such file"),
        (["cut.png"], "truncated"),
        (["a.png", "--max-pixels", "100"], "--max-pixels raises it"),
        (["a.png", "-o", "a.png"], "never overwritten"),
        (["a.png", "--engine", "gone.plan"], "gone.plan"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(engine, capsys, arguments, cause):
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:200])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*(engine[2:] if "--engine" in arguments else engine), *arguments]) == 1
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "arguments",
    [
        ". -o b.png",
        "a.png b.png -o -",
        "a.png -",
        "- --json",
        "- -o folder/",
        "a.png -o b.xyz",
        "a.png -o b.png --format jpg",
        "a.png -o b.png --quality 80",
        "a.png --quality 101",
        "a.png --format gif",
        "a.png --strength 2",
        "a.png --engine sr3 --strength 1.5",
        "a.png --set sigma=1",
        "a.png --set sigma",
        "a.png --strength nan",
        "a.png --range 5 1",
        "a.png --range 0 inf",
        "a.png -o b.mp4",
        ". --format mkv",
        "clip.mp4 -o b.png",
        "clip.mp4 -o b.avi",
        "clip.mp4 -o - --format mkv",
        "a.png --width 0",
        "a.png --engine l0,",
        "clip.mp4 --range 0 9",
    ],
)
def test_wrong_usage_exits_with_2(engine, arguments):
    with pytest.raises(SystemExit, match="2"):
        main([*engine, *arguments.split()])


def test_a_png_goes_through_pipes_and_loads_nothing_that_it_does_not_need(engine):
    done, imported = in_new_process([*engine, "-"], input=Path("a.png").read_bytes())
    assert done.returncode == 0
    assert_array_equal(decode_image(io.BytesIO(done.stdout), "stdout").pixels, 255 - PIXELS)
    assert "numpy" in imported and not imported & {"torch", "onnxruntime", "tifffile", "PIL", "tqdm"}


def test_help_imports_nothing_heavy():
    done, imported = in_new_process(["--help"])
    assert b"--skip-existing" in done.stdout
    assert "click" in imported and not imported & {"numpy", "PIL", "imagecodecs", "onnxruntime", "torch", "tqdm"}
