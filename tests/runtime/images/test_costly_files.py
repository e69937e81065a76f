"""Small files that would take minutes or gigabytes are refused by their headers, or lose only what is too large."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from picture_files import box, decoded, directory, png_with, raw_tiff, saved, through, tiff, tripler, with_property
from PIL import Image

from pnen_runtime import PnenError
from pnen_runtime.images import decode_image, encode_image
from pnen_runtime.images.limits import MAX_PIXELS, TooManyPixels, limit_before_enlarging
from pnen_runtime.images.reading import open_stream

BLACK = np.zeros((400, 400, 3), np.uint8)
XMP = b"XML:com.adobe.xmp\0\0"


def patched(data, marker, offset, layout, *values):
    at = data.index(marker) + offset
    return data[:at] + struct.pack(layout, *values) + data[at + struct.calcsize(layout) :]


def j2k(side, tile=None, components=1, style=b""):
    """The first tile of one pixel, in a codestream that declares more."""
    data = bytes(imagecodecs.jpeg2k_encode(np.zeros((1, 1), np.uint8), codecformat="j2k", resolutions=1))
    size = struct.pack(">HH8IH", 38 + 3 * components, 0, side, side, 0, 0, tile or side, tile or side, 0, 0, components)
    style = style and b"\xff\x52" + (len(style) + 2).to_bytes(2) + style
    return data[:4] + size + b"\7\1\1" * components + (style or data[45:59]) + data[59:]


def in_tile_header(data, segment):
    at = data.index(b"\xff\x90\0\x0a")
    return patched(data[: at + 12] + segment + data[at + 12 :], b"\xff\x90\0\x0a", 6, ">I", 0)


def tiff_of(compression, stream):
    return raw_tiff({259: compression}, bytes(stream))


def looping_tiff():
    pages = bytearray(tiff(np.zeros((3, 8, 8), np.uint8), photometric="minisblack"))
    with tifffile.TiffFile(io.BytesIO(pages)) as file:
        second, last = file.pages[1].offset, file.pages.next_page_offset
    struct.pack_into("<I", pages, last, second)
    return bytes(pages)


def overlapping_exif():
    return b"II*\0\x08\0\0\0" + directory([(1000 + tag, 3, 24_000, 8) for tag in range(4000)])


def many_scans():
    data = saved(Image.new("L", (2000, 2000)), "JPEG", progressive=True)
    return data[:-2] + data[data.rindex(b"\xff\xda") : -2] * 5000 + data[-2:]


def wide_animation(plugin):
    """Frames of one pixel on a canvas of 4000×4000."""
    first, *others = (Image.new("L", (1, 1), 255 * (index % 2)) for index in range(50))
    data = saved(first, plugin, save_all=True, append_images=others, lossless=True)
    if plugin == "PNG":
        header = b"IHDR" + struct.pack(">II", 4000, 4000) + data[24:29]
        return data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:]
    if plugin == "GIF":
        return patched(data, b"GIF", 6, "<HH", 4000, 4000)
    return patched(data, b"VP8X", 12, "<HxH", 3999, 3999)


def sparse_pages():
    page = raw_tiff({256: 4000, 257: 4000, 259: 8, 273: 0})[8:-4]
    links = [8 + (len(page) + 4) * index for index in range(1, 50)]
    return b"II*\0\x08\0\0\0" + b"".join(page + struct.pack("<I", link) for link in [*links, 0])


def icon(body):
    return b"\0\0\1\0\1\0" + struct.pack("<BB2xHHII", 16, 16, 1, 32, len(body), 22) + body


def mac_icon(body):
    return b"icns" + struct.pack(">I4sI", len(body) + 16, b"ic07", len(body) + 8) + body


def huge_png():
    return patched(saved(Image.new("1", (8, 8)), "PNG"), b"IHDR", 4, ">II", 12_000, 12_000)


def black(plugin, **options):
    return saved(Image.fromarray(BLACK), plugin, **options)


def texture(jpeg):
    return b"BLP1" + struct.pack("<6II60xI60xI", 0, 0, 8, 8, 5, 0, 160, len(jpeg), 0) + jpeg


def small_jpeg_xr():
    data = bytes(imagecodecs.jpegxr_encode(BLACK))
    return patched(patched(data, b"\x80\xbc", 8, "<I", 16), b"\x81\xbc", 8, "<I", 16)


def huge_av1():
    """The short sequence header of a still picture, with 16 bits for each side. The rest becomes padding."""
    fields = (0b00011_00000_1111_1111 << 32 | 11_999 << 16 | 11_999) << 6
    return patched(saved(Image.new("RGB", (64, 64)), "AVIF"), b"\x12\0\x0a", 3, "B7sB", 7, fields.to_bytes(7), 0x78)


LARGER = "larger than it declares"
TINY_PRECINCTS = b"\1\0\0\1\0\0\4\4\0\1\x11"
REFUSED = {
    "TIFF of 3000 bands": (lambda: raw_tiff({277: 3000, 259: 8, 273: 0}), "3,000 bands are past the limit of 1,024"),
    "TIFF of large bands": (lambda: raw_tiff({256: 9000, 257: 9000, 277: 99}), "limit of 2,000,000,000 samples"),
    "TIFF of empty bands": (lambda: raw_tiff({256: 999, 257: 999, 277: 99, 259: 8, 273: 0}), "99 bands come to"),
    "J2K of 3000 bands": (lambda: j2k(100, components=3000), "3,000 bands"),
    "J2K of empty bands": (lambda: j2k(2000, components=100), "100 bands come to"),
    "J2K of tiny tiles": (lambda: j2k(255, tile=1), "65,025 tiles"),
    "J2K of tiny precincts": (lambda: j2k(3000, style=TINY_PRECINCTS), "code blocks"),
    "J2K of tiny precincts in a tile": (
        lambda: in_tile_header(j2k(3000), b"\xff\x52\0\x0d" + TINY_PRECINCTS),
        "blocks",
    ),
    "J2K of tiny blocks": (lambda: j2k(4000, style=b"\0\0\0\1\0\0\0\0\0\1"), "code blocks"),
    "J2K of many layers": (lambda: j2k(1000, style=b"\1\0\xff\xff\0\0\4\4\0\1\x44"), "packets"),
    "TIFF of tiny tiles": (lambda: raw_tiff({256: 9000, 257: 9000, 322: 1, 323: 1}, b"1"), "81,000,000 tiles"),
    "TIFF of one huge tile": (lambda: raw_tiff({259: 8, 322: 1 << 16, 323: 1 << 16}, b"1"), "far larger than"),
    "TIFF of one long row": (lambda: raw_tiff({256: 400_000_000, 257: 1, 259: 8, 273: 0}), "pixels a side"),
    "TIFF whose pages loop": (looping_tiff, "loop"),
    "TIFF whose tags overlap": (
        lambda: raw_tiff({}, bytes(64), [(999 + n, 3, 9999, 8) for n in range(4000)]),
        "overlap",
    ),
    "JPEG whose tags overlap": (lambda: black("JPEG", exif=b"Exif\0\0" + overlapping_exif()), "EXIF tags"),
    "JPEG of many scans": (many_scans, "scans are past the limit of 100"),
    "JPEG without its pixels": (lambda: patched(black("JPEG"), b"\xff\xc0", 5, ">HH", 20_000, 20_000), "truncated"),
    "JPEG XR without its pixels": (
        lambda: patched(
            patched(patched(small_jpeg_xr(), b"\x80\xbc", 8, "<I", 20_000), b"\x81\xbc", 8, "<I", 20_000),
            *(b"WMPHOTO", 12, ">HH", 19_999, 19_999),
        ),
        "truncated",
    ),
    "GIF of empty frames": (lambda: wide_animation("GIF"), "50 frames come to 800,000,000 pixels"),
    "PNG of empty frames": (lambda: wide_animation("PNG"), "50 frames come to"),
    "WebP of empty frames": (lambda: wide_animation("WEBP"), "50 frames come to"),
    "TIFF of empty pages": (sparse_pages, "50 pages come to"),
    "large JPEG XR in a small one": (small_jpeg_xr, LARGER),
    "large AV1 in AVIF": (huge_av1, LARGER),
    "small AV1 in AVIF": (
        lambda: patched(saved(Image.new("L", (8, 8)), "AVIF"), b"ispe", 8, ">II", 9000, 9000),
        "smaller",
    ),
    "large JPEG in TIFF": (lambda: tiff_of(7, black("JPEG")), LARGER),
    "large PNG in TIFF": (lambda: tiff_of(34933, huge_png()), LARGER),
    "large J2K in TIFF": (lambda: tiff_of(34712, j2k(20_000)), LARGER),
    "large WebP in TIFF": (lambda: tiff_of(50001, black("WEBP", lossless=True)), LARGER),
    "large JPEG XL in TIFF": (lambda: tiff_of(50002, imagecodecs.jpegxl_encode(BLACK, effort=1)), LARGER),
    "large JPEG XR in TIFF": (lambda: tiff_of(34934, imagecodecs.jpegxr_encode(BLACK)), LARGER),
    "large LERC in TIFF": (lambda: tiff_of(34887, imagecodecs.lerc_encode(BLACK)), "damaged"),
    "large PNG in BMP": (lambda: struct.pack("<2s8xIIiiHHI20x", b"BM", 54, 40, 8, 8, 1, 0, 5) + huge_png(), LARGER),
    "large PNG in ICO": (lambda: icon(huge_png()), LARGER),
    "large bitmap in ICO": (lambda: icon(struct.pack("<IiiHHI20x", 40, 9000, 18_000, 1, 8, 1)), LARGER),
    "large PNG in ICNS": (lambda: mac_icon(huge_png()), LARGER),
    "large J2K in ICNS": (lambda: mac_icon(j2k(9000)), LARGER),
    "large JPEG in BLP": (lambda: texture(black("JPEG")), LARGER),
    "Radiance with two sizes": (
        lambda: bytes(imagecodecs.rgbe_encode(BLACK.astype("f4"))).replace(b"-Y ", b"-Y  ") + b"\n-Y 1 +X 1\n",
        "damaged",
    ),
    "PGM with one long number": (lambda: b"P2 9 9 255 " + b"0 " * 50_000 + b"9" * 50_000, "damaged"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_the_cause(name):
    build, cause = REFUSED[name]
    with pytest.raises(PnenError, match=cause):
        open_stream(io.BytesIO(build()), "test")


@pytest.mark.parametrize("format", ["avif", "heic"])
def test_the_limit_holds_for_a_picture_before_its_crop(format):
    data = with_property(
        encode_image(BLACK[:280, :280], format)[0], b"clap", struct.pack(">8I", 8, 1, 8, 1, 0, 1, 0, 1)
    )
    with pytest.raises(TooManyPixels):
        decode_image(io.BytesIO(data), "test", max_pixels=1000)


def brotli_boxes(*kinds):
    packed = bytes(imagecodecs.brotli_encode(b" " * (17 << 20), level=1))
    boxes = [box(b"JXL ", b"\r\n\x87\n"), *(box(b"brob", kind + packed) for kind in kinds)]
    return b"".join([*boxes, box(b"jxlc", encode_image(BLACK[:2, :3], "jxl")[0])])


def with_xmp(packet):
    return png_with([(b"zTXt", XMP + zlib.compress(packet, 1))])


TRIMMED = {
    "JPEG XL of packed XMP": lambda: brotli_boxes(*[b"xml "] * 100),
    "PNG of packed XMP": lambda: png_with([(b"zTXt", XMP + zlib.compress(b" " * (1 << 20)))] * 1000),
    "PNG of a packed profile": lambda: png_with([(b"iCCP", b"a\0\0" + zlib.compress(bytes(17 << 20), 1))]),
    "PNG whose tags overlap": lambda: png_with([(b"eXIf", overlapping_exif())]),
    "XMP that is never closed": lambda: with_xmp(b"<xmp:Thumbnails>" * 200_000),
    "XMP of many attributes": lambda: with_xmp(b"<a" + b' tiff:Orientation="6"' * 200_000 + b">"),
}
READ = {
    "JPEG XL of packed boxes": lambda: brotli_boxes(*(b"%04d" % index for index in range(300))),
    "PNG of packed text": lambda: png_with([(b"zTXt", b"a\0\0" + zlib.compress(bytes(7 << 20)))] * 500),
    "XMP of open comments": lambda: with_xmp(b"<!--" * 200_000),
    "XMP of open values": lambda: with_xmp(b"<a" + b' tiff:ImageWidth="' * 200_000),
    "XMP of spaces": lambda: with_xmp(b"<a b" + b" " * 1_000_000 + b">"),
    "XMP with a long list": lambda: with_xmp(b"<a><b>" + b"<rdf:li>0123</rdf:li>\n" * 200_000 + b"</b></a>"),
    "GIF of many comments": lambda: saved(Image.new("L", (3, 2)), "GIF")[:-1] + b"!\xfe\1a\0" * 50_000 + b";",
    "OME that is never closed": lambda: tiff(BLACK[:2, :3], description="<ROI <UUID " * 50_000 + "OME>", metadata=None),
    "GDAL metadata of spaces": lambda: tiff(
        BLACK[:2, :3], extratags=[(42112, "s", 0, "<" + " " * 500_000 + ">", False)]
    ),
}


@pytest.mark.parametrize("name", TRIMMED | READ)
def test_the_picture_is_processed_and_any_loss_is_named(name):
    result, notices = through((TRIMMED | READ)[name](), tripler)
    assert tifffile.imread(result).shape[:2] == (6, 9)
    assert ("too large" in notices) == (name in TRIMMED)


@pytest.mark.parametrize(
    "options",
    [
        {"tile": (16, 16), "compression": "lzw"},
        {"tile": (1024, 1024), "compression": "zstd"},
        {"rowsperstrip": 1, "planarconfig": "separate"},
        {"tile": (32, 32), "compression": "jpeg2000", "planarconfig": "contig"},
        {"rowsperstrip": 7, "compression": "lerc", "planarconfig": "contig"},
        {"rowsperstrip": 7, "compression": "png", "planarconfig": "separate"},
        {"tile": (32, 32), "compression": "jpegxl", "planarconfig": "separate"},
    ],
    ids=str,
)
def test_an_ordinary_tiff_of_bands_is_within_the_limits(options):
    bands = np.random.default_rng(0).integers(0, 256, (40, 50, 7), np.uint8)
    options = {"photometric": "minisblack", "planarconfig": "contig", **options}
    picture = decoded(tiff(bands.transpose(2, 0, 1) if options["planarconfig"] == "separate" else bands, **options))
    assert_array_equal(np.dstack([picture.pixels, picture.bands]), bands)


def test_an_ordinary_jpeg_2000_is_within_the_limits():
    options = {"tile_size": (32, 32), "precinct_size": (32, 32), "codeblock_size": (4, 4), "num_resolutions": 3}
    assert_array_equal(decoded(black("JPEG2000", **options)).pixels, BLACK)


def test_a_higher_pixel_limit_lets_a_tightly_packed_file_through():
    assert open_stream(io.BytesIO(wide_animation("GIF")), "test", max_pixels=64 * 800_000_000).count == 50


def test_an_enlarged_result_has_a_limit_that_only_rises():
    with pytest.raises(TooManyPixels, match=r"limit of 62,500,000 pixels, which keeps a result 4 times as wide within"):
        open_stream(io.BytesIO(huge_png()), "test", scale=4)
    assert limit_before_enlarging(MAX_PIXELS, 4) > 9504 * 6336
    assert limit_before_enlarging(1000, 4) == 1000 and limit_before_enlarging(16 * 10**9, 4) == 10**9


def test_a_refusal_says_what_limit_it_needs():
    with pytest.raises(TooManyPixels) as refusal:
        open_stream(io.BytesIO(b"P5 50 40 255 "), "test", max_pixels=1000)
    assert refusal.value.needs == 2000
