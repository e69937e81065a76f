import io
import struct

import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import decoded, raw_tiff, saved, tiff
from PIL import Image

from pnen_runtime.images import encode_image, find_images, read_image, write_image


def noise(shape, dtype, seed=0):
    values = np.random.default_rng(seed).random(shape)
    return (values * 3 - 1 if np.dtype(dtype).kind == "f" else values * np.iinfo(dtype).max).astype(dtype)


@pytest.mark.parametrize(
    ("format", "dtypes", "channels"),
    [
        ("png", ["u1", "u2"], [(), (2,), (3,), (4,)]),
        ("tif", ["u1", "u2", "f4"], [(), (2,), (3,), (4,)]),
        ("webp", ["u1"], [(3,), (4,)]),
        ("bmp", ["u1"], [(), (3,), (4,)]),
        ("jxl", ["u1", "u2", "f4"], [(), (2,), (3,), (4,)]),
        ("jp2", ["u1", "u2"], [(), (2,), (3,), (4,)]),
        ("j2k", ["u1", "u2"], [(), (3,), (4,)]),
        ("pnm", ["u1", "u2"], [(), (3,)]),
        ("pam", ["u1", "u2"], [(), (2,), (3,), (4,)]),
        ("pfm", ["f4"], [(), (3,)]),
        ("tga", ["u1"], [(), (2,), (3,), (4,)]),
    ],
)
@given(height=st.integers(1, 300), width=st.integers(1, 5), draw=st.data())
def test_lossless_formats_give_back_every_sample(format, dtypes, channels, height, width, draw):
    pixels = noise((height, width, *draw.draw(st.sampled_from(channels))), draw.draw(st.sampled_from(dtypes)))
    pixels = pixels.swapaxes(0, 1) if draw.draw(st.booleans()) else pixels
    data, losses = encode_image(pixels, format)
    assert_array_equal(decoded(data).pixels, pixels, strict=True)
    assert losses == ()


@pytest.mark.parametrize("format", ["jpg", "avif", "heic"])
def test_lossy_formats_stay_close_and_keep_grey_grey(format, rgb):
    for pixels in (rgb, rgb[..., 0]):
        result = decoded(encode_image(pixels, format)[0]).pixels
        assert result.shape == pixels.shape
        assert np.abs(result.astype(int) - pixels).mean() < 6  # HEIC halves the chroma of a steep ramp


def test_pngsuite_reads_as_an_independent_decoder_reads_it(data):
    paths = find_images(data / "pngsuite")
    assert len(paths) > 150
    for path in paths:
        width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
        samples, bits = np.array(list(rows)).reshape(height, width, -1), info["bitdepth"]
        if info["planes"] == 1 and not info["greyscale"]:
            expected = np.array(info["palette"])[samples[..., 0]]
        else:
            peak = 65535 if bits == 16 else 255
            expected = samples * (peak // (2**bits - 1))
            if "transparent" in info:
                expected = np.dstack([expected, peak * (samples != info["transparent"]).any(axis=2)])
        pixels = read_image(path).pixels
        assert pixels.dtype == (np.uint16 if bits == 16 else np.uint8), path.name
        assert_array_equal(np.atleast_3d(pixels), expected, path.name)


@pytest.mark.parametrize("plugin", ["PNG", "TIFF", "BMP", "GIF"])
def test_palettes_and_single_bits_become_plain_pixels(plugin, rgb):
    colours, greys = Image.fromarray(rgb).quantize(16), Image.fromarray(rgb[..., [0, 0, 0]]).quantize(16)
    for image, mode in ((colours, "RGB"), (greys, "L"), (Image.fromarray(rgb[..., 0] > 99), "L")):
        assert_array_equal(decoded(saved(image, plugin)).pixels, np.asarray(image.convert(mode)), strict=True)


@pytest.mark.parametrize("plugin", ["PNG", "GIF"])
def test_a_transparent_palette_entry_becomes_alpha(plugin, rgb):
    image = Image.fromarray(rgb).quantize(16)
    assert_array_equal(decoded(saved(image, plugin, transparency=3)).pixels[..., 3] == 0, np.asarray(image) == 3)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize(
    "options",
    [{"byteorder": ">"}, {"compression": "lzw", "predictor": True}, {"tile": (16, 16)}, {"bigtiff": True}],
    ids=str,
)
def test_the_layout_of_a_tiff_does_not_change_its_pixels(dtype, options):
    pixels = noise((20, 30, 3), dtype)
    for stored, planes in ((pixels, "contig"), (pixels.transpose(2, 0, 1), "separate")):
        data = tiff(stored, photometric="rgb", planarconfig=planes, **options)
        assert_array_equal(decoded(data).pixels, pixels, strict=True)


def test_min_is_white_tiff_is_inverted():
    pixels = noise((5, 9), "u2")
    assert_array_equal(decoded(tiff(pixels, photometric="miniswhite")).pixels, 65535 - pixels)
    assert_array_equal(decoded(tiff(pixels > 30000, photometric="miniswhite")).pixels, 255 * (pixels <= 30000))


@pytest.mark.parametrize("shape", [(1, 2), (5, 7, 2), (257, 3, 3), (2, 2100, 4)])
def test_floats_of_both_signs_survive_jpeg_xl_where_libjxl_gives_up(shape, monkeypatch):
    def fussy(pixels, encode=imagecodecs.jpegxl_encode, **options):
        if pixels.min() < 0:
            raise imagecodecs.JpegxlError("JxlEncoderProcessOutput", 1)
        return encode(pixels, **options)

    monkeypatch.setattr(imagecodecs, "jpegxl_encode", fussy)
    pixels = noise(shape, "f4")
    pixels.flat[:2] = -1e-6, 0
    assert_array_equal(decoded(encode_image(pixels, "jxl")[0]).pixels, pixels, strict=True)


def test_twelve_bit_white_stays_white():
    data = raw_tiff({256: 2, 257: 1, 258: 12}, b"\x00\x0f\xff")
    assert decoded(data).pixels.tolist() == [[0, 65535]]


def test_premultiplied_tiff_gives_plain_colours():
    data = tiff(np.array([[[20, 0, 51, 51], [0, 0, 0, 0]]], np.uint8), photometric="rgb", extrasamples=["assocalpha"])
    assert decoded(data).pixels.tolist() == [[[100, 0, 255, 51], [0, 0, 0, 0]]]


def test_tiff_in_other_colour_spaces_is_read_as_rgb_and_turned_once(rgb):
    image = Image.fromarray(rgb)
    for stored in (image.convert("YCbCr"), image.convert("LAB")):
        data = saved(stored, "TIFF", compression="tiff_lzw", tiffinfo={274: 3})
        assert np.abs(decoded(data).pixels.astype(int) - rgb[::-1, ::-1]).mean() < 3
    assert np.abs(decoded(tiff(rgb, compression="jpeg")).pixels.astype(int) - rgb).mean() < 4


@pytest.mark.parametrize("dtype", ["f2", "f8"])
def test_float_tiff_is_written_in_its_own_type(dtype):
    picture = decoded(tiff(noise((5, 9), dtype)))
    assert picture.pixels.dtype == np.float32
    assert tifffile.imread(io.BytesIO(encode_image(picture, "tif")[0])).dtype == dtype


def test_ten_bit_avif_and_heic_are_read_at_full_depth():
    grey = np.full((64, 64, 3), 513, np.uint16)
    pillow_heif.encode("RGB;16", (64, 64), (grey << 6).tobytes(), heic := io.BytesIO(), quality=-1)
    for data in (imagecodecs.avif_encode(grey, bitspersample=10), heic.getvalue()):
        assert_allclose(decoded(data).pixels, 513 * 65535 / 1023, atol=64)
    assert encode_image(decoded(heic.getvalue()), "heic")[1] == ()


@pytest.mark.parametrize("plugin", ["JPEG", "TIFF"])
def test_cmyk_without_a_profile_becomes_rgb_with_a_notice(plugin, rgb):
    inks = Image.fromarray(np.dstack([rgb, rgb[..., 0] // 2]), "CMYK")
    picture = decoded(saved(inks, plugin, **({"quality": 100} if plugin == "JPEG" else {})))
    assert_allclose(picture.pixels, np.asarray(inks.convert("RGB")), atol=3)
    assert "CMYK was converted to RGB without a colour profile" in encode_image(picture, "png")[1][0]


def press_profile():
    """A press on which only black prints: L* falls from 100 to 0 with K."""
    ramp, grid = bytes(range(256)), bytes([255, 128, 128, 0, 128, 128]) * 8
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + (np.eye(3) * 65536).astype(">i4").tobytes()
    table += ramp * 4 + grid + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 0x02100000, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


def test_cmyk_goes_through_its_profile_which_is_not_put_on_rgb():
    cyan = Image.new("CMYK", (8, 8), (255, 0, 0, 0))
    picture = decoded(saved(cyan, "JPEG", icc_profile=press_profile()))
    assert picture.pixels.min() > 250
    assert Image.open(io.BytesIO(encode_image(picture, "jpg")[0])).info["icc_profile"][16:20] == b"RGB "


@pytest.mark.parametrize(
    ("pixel", "dtype", "format", "expected", "notice"),
    [
        ([32896], "u2", "bmp", 128, "16-bit samples were reduced to 8 bits"),
        ([1.5], "f4", "png", 65535, "floating-point samples were clipped"),
        ([0, 51], "u1", "jpg", 204, "laid on white"),
        ([7, 9], "u1", "webp", [7, 7, 7, 9], "stores this grey picture as RGB"),
    ],
)
def test_what_a_format_cannot_hold_is_converted_and_logged(pixel, dtype, format, expected, notice, tmp_path, caplog):
    write_image(path := tmp_path / f"a.{format}", np.array([[pixel]], dtype))
    assert read_image(path).pixels[0, 0].tolist() == expected
    assert notice in caplog.text


def test_content_decides_the_format_whatever_the_name(tmp_path, rgb):
    write_image(path := tmp_path / "Фото 写真.JPG", rgb, format="png")
    picture = read_image(path)
    assert picture.metadata.format.name == "PNG"
    assert_array_equal(picture.pixels, rgb)
