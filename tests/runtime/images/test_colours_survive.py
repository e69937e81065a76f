"""Linear light and colour profiles: the model sees sRGB's curve, and the result shows the true colours."""

import struct

import imagecodecs
import numpy as np
import pytest
from clips import ffmpeg, needs_ffmpeg
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import SCENE, decoded, png_with, saved, smoother, through, tiff
from PIL import Image

from pnen_runtime.images import Metadata, Picture, encode_image, process_image
from pnen_runtime.images.tones.light import to_curve, to_light

LIGHT = to_light(SCENE).astype(np.float32)
DEEP = (LIGHT * 65535).round().astype(np.uint16)
SHOWN = (SCENE * 255).round().astype(np.uint8)
SRGB, WIDE = imagecodecs.cms_profile("srgb"), imagecodecs.cms_profile("adobergb")
PROFILE = imagecodecs.cms_profile(
    "rgb", whitepoint=(0.3127, 0.329, 1), primaries=(0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1), gamma=1.0
)


def deep_png(kind, body):
    data = imagecodecs.png_encode(DEEP)
    return data[:33] + png_with([(kind, body)])[33 : 45 + len(body)] + data[33:]


LINEAR_FILES = {
    "gamma": lambda: deep_png(b"gAMA", (100_000).to_bytes(4)),
    "cICP": lambda: deep_png(b"cICP", bytes([1, 8, 0, 1])),
    "profile": lambda: tiff(DEEP, iccprofile=PROFILE),
    "profile of floats": lambda: tiff(LIGHT, photometric="rgb", iccprofile=PROFILE),
    "JPEG XL": lambda: imagecodecs.jpegxl_encode(LIGHT, lossless=True),
    "JPEG XR": lambda: imagecodecs.jpegxr_encode(LIGHT),
    "Radiance": lambda: (
        b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 64 +X 72\n" + imagecodecs.rgbe_encode(LIGHT, header=False)
    ),
    "PFM": lambda: b"PF\n72 64\n-1\n" + LIGHT[::-1].tobytes(),
}


@pytest.mark.parametrize("name", LINEAR_FILES)
def test_linear_light_is_processed_in_the_curve_and_put_back(name):
    data = LINEAR_FILES[name]()
    result = process_image(decoded(data), smoother).pixels
    light = result / 65535 if result.dtype == np.uint16 else result
    assert_allclose(to_curve(light), smoother(SCENE.astype(np.float32)), atol=0.04 if name == "Radiance" else 0.002)
    if name != "PFM":
        as_bmp = np.asarray(Image.open(through(data, np.copy, "bmp")[0]))
        assert np.abs(as_bmp - SCENE * 255).mean() < 1


def test_every_linear_sample_comes_back():
    ramp = np.arange(65536, dtype=np.uint16).reshape(256, 256)
    for pixels in (ramp, ramp.astype(np.uint8)):
        assert_array_equal(process_image(Picture(pixels, Metadata(gamma=1.0)), np.copy).pixels, pixels)


def test_a_grey_linear_profile_counts_and_a_damaged_one_does_not():
    grey, seen = imagecodecs.cms_profile("gray", whitepoint=(0.3457, 0.3585, 1), gamma=1.0), []
    for icc in (grey, grey[:140]):
        process_image(Picture(np.full((4, 4), 128, np.uint8), Metadata(icc=icc)), lambda x: seen.append(x.max()) or x)
    assert seen == [pytest.approx(0.737, abs=0.001), 128]


@pytest.mark.parametrize("format", ["jxl", "tga", "ppm"])
def test_a_format_without_profiles_gets_the_true_colours(format):
    data, notices = encode_image(Picture(SHOWN, Metadata(icc=WIDE)), format)
    expected = imagecodecs.cms_transform(SHOWN, WIDE, SRGB, colorspace="rgb", outcolorspace="rgb")
    assert_array_equal(decoded(data).pixels, expected)
    assert "converted to sRGB" in notices[0]


@needs_ffmpeg
def test_a_lossless_jpeg_xl_keeps_its_profile(tmp_path):
    if b"libjxl" not in ffmpeg("-encoders").stdout:
        pytest.skip("this ffmpeg has no JPEG XL encoder")
    (tmp_path / "a.png").write_bytes(saved(Image.fromarray(SHOWN), "PNG", icc_profile=WIDE))
    ffmpeg(f"-i '{tmp_path}/a.png' -distance 0 '{tmp_path}/a.jxl'")
    result, notices = through((tmp_path / "a.jxl").read_bytes(), np.copy, "png")
    assert (Image.open(result).info["icc_profile"], notices) == (WIDE, "")
    assert_array_equal(np.asarray(Image.open(result)), SHOWN)


def test_jpeg_ls_keeps_its_profile():
    data, body = imagecodecs.jpegls_encode(SHOWN), b"ICC_PROFILE\0\1\1" + WIDE
    at = data.index(b"\xff\xda")
    assert decoded(data[:at] + struct.pack(">HH", 0xFFE2, len(body) + 2) + body + data[at:]).metadata.icc == WIDE
