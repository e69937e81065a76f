"""Saving does not undo what a model did."""

import io
from pathlib import Path

import numpy as np
import pytest
from picture_files import decoded, saved, through
from PIL import Image

from pnen_runtime.cli.infer import main
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import encode_image, process_image

CLEAN = np.asarray(Image.open(PHOTO).reduce(2))[:150, :203]


def error(file):
    return np.mean((np.asarray(Image.open(file).convert("YCbCr"))[..., 0] - CLEAN @ [0.299, 0.587, 0.114]) ** 2)


def jpeg(pixels, quality, **options):
    return saved(Image.fromarray(pixels), "JPEG", quality=quality, **options)


@pytest.fixture
def infer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(data, engine="dejpeg", output="out.jpg"):
        Path("in.jpg").write_bytes(data)
        assert main(["--engine", engine, "--threads", "1", "in.jpg", "-o", output]) == 0
        return Path(output).read_bytes(), capsys.readouterr().err

    return run


@pytest.mark.parametrize(("qualities", "least"), [((75,), 0.8), ((90,), 0), ((30, 95), 0.8)])
def test_dejpeg_gains_in_the_written_file(infer, qualities, least):
    pixels = CLEAN
    for quality in qualities:
        pixels = decoded(data := jpeg(pixels, quality)).pixels
    infer(data)
    assert 10 * np.log10(error("in.jpg") / error("out.jpg")) > least


@pytest.mark.parametrize("quality", [95, 100])
@pytest.mark.parametrize("orientation", [1, 7])
def test_a_jpeg_with_nothing_to_gain_stays_as_it_is(infer, quality, orientation):
    (tags := Image.Exif())[274] = orientation
    result, notices = infer(data := jpeg(CLEAN, quality, exif=tags))
    assert result == data and "nothing to gain" in notices
    assert np.array_equal(decoded(infer(data, output="out.png")[0]).pixels, decoded(data).pixels)


def test_a_wide_empty_margin_does_not_hide_the_damage(infer):
    page = np.pad(CLEAN[40:72, 80:112], ((0, 352), (0, 352), (0, 0)), constant_values=255)
    result, notices = infer(data := jpeg(page, 70))
    before, after = (np.square(decoded(each).pixels / 1 - page).mean() for each in (data, result))
    assert after < 0.9 * before and "nothing to gain" not in notices


@pytest.mark.parametrize(("quality", "skipped"), [(15, False), (75, True)])
def test_dejpeg_runs_before_an_enlarger_only_where_it_helps(infer, quality, skipped):
    data = jpeg(CLEAN[:48, :48], quality)
    (both, notices), (alone, _) = (infer(data, engine, "out.png") for engine in ("dejpeg,enlarge2", "enlarge2"))
    assert (both == alone, "dejpeg was skipped" in notices) == (skipped, skipped)


@pytest.mark.parametrize("format", ["jpg", "webp", "avif", "heic", "jxl"])
def test_a_slight_change_is_saved_finer_than_a_great_one(format):
    if format == "heic":
        pytest.importorskip("pillow_heif")
    picture, noise = decoded(jpeg(CLEAN[:64, :64], 90)), []
    for model in (np.invert, lambda pixels: pixels.clip(2) - 2):
        result = process_image(picture, model)
        noise.append(np.mean((decoded(encode_image(result, format)[0]).pixels / 1 - result.pixels) ** 2))
    assert noise[1] < min(0.7, noise[0] / 2)


def test_a_quality_that_is_given_counts():
    result = process_image(decoded(jpeg(CLEAN, 90)), np.copy)
    written = Image.open(io.BytesIO(encode_image(result, "jpg", quality=90)[0]))
    assert written.quantization == Image.open(io.BytesIO(jpeg(CLEAN, 90))).quantization
    assert max(Image.open(through(jpeg(CLEAN, 90), np.copy, "jpg")[0]).quantization[0]) == 1
