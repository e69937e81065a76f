"""Choosing models, running several in turn, and the size of the result."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from clips import ffmpeg, make, needs_ffmpeg, probe, samples, times
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from pnen_runtime.cli.catalogue import models_by_job
from pnen_runtime.cli.infer import main
from pnen_runtime.exports.shipped import shipped_names
from pnen_runtime.images import read_image, write_image


def test_a_second_engine_flag_is_not_dropped_in_silence(engine, models, capsys):
    assert main([*engine, "--engine", str(models / "big.onnx"), "a.png"]) == 0
    out, err = capsys.readouterr()
    assert out == "a_big.png\n" and f"--engine {models / 'neg.onnx'},{models / 'big.onnx'}" in err


def test_models_in_turn_have_no_rounding_between(engine, models, capsys):
    """At this strength each model narrows the range to 0.4 of what it was."""
    assert main([*engine[2:], "--engine", f"{engine[1]},{engine[1]}", "--strength", "0.3", "a.png", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["engine"] == "neg,neg"
    exact = 127.5 + (read_image("a.png").pixels - 127.5) * 0.4**2
    assert_allclose(read_image("a_neg_neg.png").pixels, exact, atol=0.501)


def test_a_file_with_a_comma_in_its_name_is_one_model(engine):
    Path("a,b.onnx").write_bytes(Path(engine[1]).read_bytes())
    assert main([*engine[2:], "--engine", "a,b.onnx", "a.png", "-o", "b.png"]) == 0
    assert_array_equal(read_image("b.png").pixels, ~read_image("a.png").pixels)


@needs_ffmpeg
def test_a_clip_goes_through_models_in_turn(engine, models):
    assert main([*engine[2:], "--engine", f"{engine[1]},{models / 'big.onnx'}", make("b.mkv"), "--format", "y4m"]) == 0
    result = samples("b_neg_big.y4m", "gray").reshape(10, 128, 192)[:, ::2, ::2]
    assert np.abs(result.ravel() - samples("b.mkv", "gray")).mean() < 1


@pytest.mark.parametrize(("width", "height"), [(7, 5), (45, 32), (1, 1)])
def test_the_width_keeps_the_aspect_and_the_printed_size(engine, width, height):
    Image.new("RGB", (14, 10), (200, 90, 10)).save("b.png", dpi=(100, 100))
    assert main([*engine, "b.png", "--width", str(width), "--compare"]) == 0
    result = read_image("b_neg.png")
    assert result.size == (width, height) and (result.pixels == (55, 165, 245)).all()
    assert result.metadata.dpi[1] == pytest.approx(10 * height, rel=0.01)
    assert read_image("b_neg_compare.png").size == (2 * width, height)


def test_resizing_spreads_neither_hidden_colour_nor_gaps(engine):
    cutout = np.zeros((8, 8, 4), np.uint8)
    cutout[:, :4], cutout[:, 4:] = (200, 200, 200, 255), (0, 0, 0, 1)
    write_image("b.png", cutout)
    tifffile.imwrite("c.tif", np.where(np.eye(8), np.nan, 0.25).astype(np.float32))
    assert main([*engine, "b.png", "c.tif", "--width", "24", "--range", "0", "255"]) == 0
    result = read_image("b_neg.png").pixels
    assert_allclose(result[result[..., 3] > 64][:, :3], 55, atol=3)
    assert np.isnan(read_image("c_neg.tif").pixels).sum() == 8 * 9


def test_a_map_stays_in_its_place_at_another_width(engine):
    tags = [(33550, "d", 3, (2.0, 2.0, 0.0)), (33922, "d", 6, (0, 0, 0, 500.0, 900.0, 0))]
    tifffile.imwrite("map.tif", np.zeros((8, 16), np.uint8), extratags=tags)
    assert main([*engine, "map.tif", "--width", "4"]) == 0
    with tifffile.TiffFile("map_neg.tif") as result:
        assert result.pages[0].tags[33550].value[:2] == (8, 8)


@needs_ffmpeg
def test_the_width_of_a_clip_is_the_one_that_shows(engine):
    make("flat.mp4", "-vf setsar=4/3")
    assert main([*engine, "flat.mp4", "--width", "50", "--fast-encode"]) == 0
    video = probe("flat_neg.mp4")["streams"][0]
    assert (video["width"], video["height"], video["sample_aspect_ratio"]) == (50, 34, "4:3")
    ffmpeg("-i flat.mp4 -c copy -metadata:s:v rotate=90 phone.mp4")
    if "side_data_list" not in probe("phone.mp4")["streams"][0]:  # later releases spell it otherwise
        ffmpeg("-display_rotation 90 -i flat.mp4 -c copy phone.mp4")
    assert main([*engine, "phone.mp4", "--width", "32", "--fast-encode"]) == 0
    video = probe("phone_neg.mp4")["streams"][0]
    assert (video["width"], video["height"]) == (48, 32)


def test_the_help_lists_every_shipped_model_under_a_job(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    text, jobs = capsys.readouterr().out, models_by_job()
    assert sorted(name for names in jobs.values() for name in names) == shipped_names() and "other" not in jobs
    assert text.index("remove noise") < text.index("paper's") and all(job in text for job in jobs)


@pytest.mark.parametrize(("flag", "hint"), [("--model=sr2", "--engine"), ("--scale", "--width")])
def test_flags_that_people_try_get_a_hint(flag, hint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([flag, "2", "a.png"])
    assert hint in capsys.readouterr().err.splitlines()[-1]


@needs_ffmpeg
def test_a_stretch_is_given_in_seconds_or_by_the_clock(engine):
    make("a.mp4")
    assert main([*engine, "a.mp4", "--start", "0:00:00.2", "--duration", ".12", "--compare"]) == 0
    assert times("a_neg.mp4") == times("a_neg_compare.mp4") == [0, 0.04, 0.08]
    for wrong in ("a.mp4 --start 1:75", "a.mp4 --start -1", "a.mp4 --duration 0", "a.png --start 1"):
        with pytest.raises(SystemExit, match="2"):
            main([*engine, *wrong.split()])
