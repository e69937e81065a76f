"""Whole pictures in files that bend their standard are read. Those that lack pixels are not."""

import io
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import SCENE, decoded, saved, tiff
from PIL import Image

from pnen_runtime import PnenError

RGB = (SCENE[:30, :37] * 255).round().astype(np.uint8)
JPEGS = [{}, {"progressive": True}, {"restart_marker_blocks": 1}, {"progressive": True, "restart_marker_rows": 1}]


@pytest.mark.parametrize("options", JPEGS, ids=str)
@pytest.mark.parametrize("ending", [b"", b"\xff", bytes(2), bytes(500), b"\xff\xd9 trailing text"], ids=len)
def test_a_jpeg_needs_no_end_marker(options, ending):
    data = saved(Image.fromarray(RGB), "JPEG", **options)
    assert_array_equal(decoded(data[:-2] + ending).pixels, decoded(data).pixels)


@pytest.mark.parametrize("options", JPEGS, ids=str)
def test_a_jpeg_cut_at_any_byte_is_refused_or_whole(options):
    data = saved(Image.fromarray(RGB), "JPEG", **options)
    whole, read = decoded(data).pixels, 0
    for length in range(data.index(b"\xff\xda"), len(data) - 2):
        try:
            assert_array_equal(decoded(data[:length]).pixels, whole)
            read += 1
        except PnenError:
            pass
    assert read <= 2


@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(3000)], ids=len)
@pytest.mark.parametrize("mode", ["RGB", "CMYK"])
def test_a_cut_jpeg_is_refused_though_it_was_closed_or_padded(ending, mode):
    data = saved(Image.fromarray(RGB).convert(mode), "JPEG", quality=95)
    with pytest.raises(PnenError, match="truncated"):
        decoded(data[:-500] + ending)
    assert (decoded(saved(Image.new("RGB", (40, 40), (128, 128, 128)), "JPEG")).pixels == 128).all()


@pytest.mark.parametrize(("plugin", "cut"), [("PNG", 12), ("PNG", 4), ("GIF", 1), ("BMP", 1), ("TGA", 26)])
def test_what_follows_the_pixels_may_be_missing(plugin, cut):
    data = saved(Image.fromarray(RGB), plugin)
    assert_array_equal(decoded(data[:-cut]).pixels, decoded(data).pixels)
    assert_array_equal(decoded(data + b"trailing text").pixels, decoded(data).pixels)
    with pytest.raises(PnenError):
        decoded(data[: -cut - 40])


def test_a_webp_may_overstate_its_length():
    data = saved(Image.fromarray(RGB), "WEBP", lossless=True)
    assert_array_equal(decoded(data[:4] + struct.pack("<I", len(data)) + data[8:]).pixels, RGB)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits"])
def test_a_tiff_may_overstate_its_last_strip(compression, tmp_path):
    (path := tmp_path / "a.tif").write_bytes(tiff(RGB, compression=compression, rowsperstrip=16))
    with tifffile.TiffFile(path, mode="r+") as file:
        counts = file.pages[0].tags["StripByteCounts"]
        counts.overwrite((counts.value[0], counts.value[1] + 200))
    assert_array_equal(decoded(path.read_bytes()).pixels, RGB)
    with pytest.raises(PnenError):
        decoded(path.read_bytes()[:-30])


def bmp(body, bits, coding, masks=(), header=40, height=30):
    info = struct.pack(f"<IiiHHI20x{len(masks)}I", header, 37, height, 1, bits, coding, *masks).ljust(header, b"\0")
    return struct.pack("<2sI4xI", b"BM", 14 + len(info) + len(body), 14 + len(info)) + info + body


@pytest.mark.parametrize(
    ("bits", "header", "coding", "masks"),
    [
        (32, 40, 3, (0xFF, 0xFF00, 0xFF0000)),
        (32, 40, 6, (0xFF00, 0xFF0000, 0xFF000000, 0xFF)),
        (32, 108, 3, (0xFF, 0xFF00, 0xFF0000, 0)),
        (32, 124, 3, (0x3FF00000, 0xFFC00, 0x3FF, 0xC0000000)),
        (16, 56, 3, (0xF00, 0xF0, 0xF, 0xF000)),
        (16, 40, 3, (0xF800, 0x7E0, 0x1F)),
    ],
)
@pytest.mark.parametrize("down", [1, -1])
def test_a_bmp_may_have_any_masks(bits, header, coding, masks, down):
    fields = [(mask & -mask, mask // (mask & -mask)) for mask in masks if mask]
    tones = np.dstack([RGB, RGB[..., 0]])[..., : len(fields)] / 255
    levels = (tones * (peaks := [peak for _, peak in fields])).round().astype(np.int64)
    words = (levels @ [unit for unit, _ in fields]).astype(f"<u{bits // 8}")[::-down]
    data = bmp(np.pad(words, ((0, 0), (0, int(bits == 16)))).tobytes(), bits, coding, masks, header, 30 * down)
    pixels = decoded(data).pixels
    assert_allclose(pixels / np.iinfo(pixels.dtype).max, levels / peaks, atol=0.002)
    with pytest.raises(PnenError, match="truncated"):
        decoded(data[:-3])


def test_a_bmp_may_hold_a_png():
    assert_array_equal(decoded(bmp(saved(Image.fromarray(RGB), "PNG"), 0, 5)).pixels, RGB)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", "zstd", "lzma"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"tile": (16, 16)}], ids=["strips", "tiles"])
def test_a_tiff_with_a_short_strip_or_tile_is_refused(compression, layout):
    whole = tiff(RGB, compression=compression, **layout)
    assert_array_equal(decoded(whole).pixels, RGB)
    with tifffile.TiffFile(buffer := io.BytesIO(whole), mode="r+") as file:
        first = file.pages[0].dataoffsets[0]
        counts = file.pages[0].tags["TileByteCounts" if "tile" in layout else "StripByteCounts"]
        counts.overwrite((counts.value[0] // 2, *counts.value[1:]))
    for data in (buffer.getvalue(), whole[: first + 100], whole[:-700]):
        with pytest.raises(PnenError):
            decoded(data)
