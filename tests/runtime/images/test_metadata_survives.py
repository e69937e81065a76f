import io
import struct
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import box, saved, through, tripler
from PIL import ExifTags, Image, ImageOps, IptcImagePlugin, JpegImagePlugin, PngImagePlugin

from pnen_runtime.images import Metadata, Picture, decode_image, encode_image, find_images, read_image

ORIENTATION = ExifTags.Base.Orientation
XMP = b"""<d xmlns:tiff="t" xmlns:xmp="x" xmlns:hdrgm="h" xmlns:dc="d" tiff:Orientation="6" hdrgm:Version="1.0">
<xmp:Thumbnails><old/></xmp:Thumbnails><dc:title>Harbour</dc:title></d>"""


def stored(pixels, plugin, **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), plugin, **options)
    buffer.seek(0)
    return decode_image(buffer, "test")


def reopened(picture, format, **options):
    """As Pillow sees the file."""
    file = io.BytesIO(encode_image(picture, format, **options)[0])
    return pillow_heif.HeifImageFile(file) if format == "heic" else Image.open(file)


def again(picture, format):
    return decode_image(io.BytesIO(encode_image(picture, format)[0]), "test")


@pytest.mark.parametrize("plugin", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("format", ["jpg", "png", "tif", "webp", "avif", "heic"])
def test_profile_exif_and_dpi_pass_between_formats(plugin, format, rgb, icc, camera_exif):
    camera_exif.update({282: 300, 283: 150, 296: 2})
    picture = stored(rgb, plugin, icc_profile=icc, exif=camera_exif.tobytes())
    image = reopened(picture, format)
    tags = image.getexif()
    assert image.info["icc_profile"] == icc
    assert tags[ExifTags.Base.Make] == "Pinhole"
    assert tags.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] == "2020:01:02 03:04:05"
    assert tags.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
    assert_allclose(again(picture, format).metadata.dpi, (300, 150), atol=0.02)


@pytest.mark.parametrize("format", ["png", "tif"])
def test_sixteen_bit_colour_keeps_its_metadata_too(format, rgb, icc, camera_exif):
    picture = Picture(rgb.astype(np.uint16) * 251, Metadata(icc=icc, exif=camera_exif.tobytes(), xmp=b"<d/>"))
    result = again(picture, format)
    assert_array_equal(result.pixels, picture.pixels, strict=True)
    assert (result.metadata.icc, result.metadata.xmp) == (icc, b"<d/>")
    assert b"Pinhole" in result.metadata.exif


def test_bmp_keeps_profile_and_dpi_and_says_that_exif_is_lost(rgb, icc, camera_exif):
    picture = stored(rgb, "PNG", icc_profile=icc, exif=camera_exif, dpi=(254, 254))
    result = again(picture, "bmp")
    assert_array_equal(result.pixels, rgb)
    assert (result.metadata.icc, result.metadata.dpi) == (icc, pytest.approx((254, 254)))
    assert encode_image(picture, "bmp")[1] == ("BMP cannot hold the EXIF data, which was left out",)


@pytest.mark.parametrize("format", ["jpg", "png", "tif", "bmp", "webp"])
def test_no_dpi_is_made_up(format, rgb, camera_exif):
    assert again(stored(rgb, "JPEG", exif=camera_exif), format).metadata.dpi is None


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("plugin", "format"), [("PNG", "png"), ("TIFF", "tif")])
def test_orientation_is_applied_once(plugin, format, orientation, rgb):
    image = Image.fromarray(rgb)
    image.getexif()[ORIENTATION] = orientation
    picture = stored(rgb, plugin, exif=image.getexif(), dpi=(100, 200))
    assert_array_equal(picture.pixels, ImageOps.exif_transpose(image))
    assert_array_equal(ImageOps.exif_transpose(reopened(picture, format)), picture.pixels)
    assert_allclose(picture.metadata.dpi, (200, 100) if orientation > 4 else (100, 200), atol=0.02)


@pytest.mark.parametrize(("plugin", "format"), [("HEIF", "heic"), ("AVIF", "avif"), ("WEBP", "webp")])
def test_a_container_that_turns_its_picture_is_not_turned_again(plugin, format, rgb, camera_exif):
    pillow_heif.register_heif_opener()
    camera_exif[ORIENTATION] = 6
    picture = stored(rgb, plugin, exif=camera_exif.tobytes(), quality=95)
    for result in (picture, again(picture, format)):
        assert np.abs(result.pixels.astype(int) - np.rot90(rgb, -1)).mean() < 6


def test_the_eight_exif_photos_read_alike(data):
    first, *others = (read_image(path).pixels[::16, ::16].astype(int) for path in find_images(data / "exif"))
    assert len(others) == 7
    assert all(np.abs(other - first).mean() < 5 for other in others)  # each is a JPEG of its own


def test_xmp_keeps_its_title_and_loses_what_described_the_old_file(rgb):
    picture = stored(rgb, "JPEG", xmp=XMP)
    assert picture.size == (16, 24)
    root = ElementTree.fromstring(reopened(picture, "jpg").info["xmp"])
    assert root.attrib == {"{t}Orientation": "1"}
    assert [child.text for child in root] == ["Harbour"]


def test_exif_loses_its_thumbnail_while_the_makers_notes_stay_in_place(rgb):
    def directory(entries, following):
        return struct.pack(f">H{'HHII' * len(entries)}I", len(entries), *sum(entries, ()), following)

    block = b"MM\0*\0\0\0\x08" + directory([(34665, 4, 1, 26)], 52) + directory([(37500, 7, 8, 44)], 0) + b"ownnotes"
    block += directory([(513, 4, 1, 82), (514, 4, 1, 12)], 0) + b"\xff\xd8unfiltered"
    image = reopened(stored(rgb, "JPEG", exif=b"Exif\0\0" + block), "jpg")
    assert b"unfiltered" not in image.info["exif"]
    assert not image.getexif().get_ifd(ExifTags.IFD.IFD1)
    assert image.info["exif"][6:][44:52] == b"ownnotes"


def test_an_enlarged_picture_prints_at_the_same_size(rgb, camera_exif):
    camera_exif.update({282: 100, 283: 100, 296: 2})
    picture = stored(rgb, "JPEG", exif=camera_exif, dpi=(100, 100))
    image = reopened(picture.with_pixels(rgb.repeat(3, 0).repeat(3, 1)), "jpg")
    photo = image.getexif().get_ifd(ExifTags.IFD.Exif)
    assert (image.info["dpi"], image.getexif()[282], photo[40962], photo[40963]) == ((300, 300), 300, 72, 48)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("format", ["jpg", "tif", "webp"])
@given(cut=st.integers(7, 200), changes=st.dictionaries(st.integers(6, 120), st.integers(0, 255), max_size=6))
def test_damaged_exif_never_costs_the_picture(format, cut, changes):
    tags = Image.Exif()
    tags.update({271: "Pinhole", 274: 1, 282: 72.0, 283: 72.0, 34665: {40962: 4, 40963: 4, 37500: b"ownnotes"}})
    block = bytes(changes.get(at, byte) for at, byte in enumerate(tags.tobytes()))[:cut]
    assert again(stored(np.zeros((4, 4), np.uint8), "PNG", exif=block, dpi=(72, 72)), format).size == (4, 4)


def test_png_keeps_gamma_hdr_and_text_and_other_formats_say_what_they_lose(rgb):
    gamma, hdr = PngImagePlugin.PngInfo(), PngImagePlugin.PngInfo()
    gamma.add(b"gAMA", (100_000).to_bytes(4))
    gamma.add_text("Title", "Harbour", zip=True)
    hdr.add(b"cICP", bytes([9, 16, 0, 1]))
    linear, bright = stored(rgb, "PNG", pnginfo=gamma), stored(rgb, "PNG", pnginfo=hdr)
    assert reopened(linear, "png").info == {"gamma": 1.0, "Title": "Harbour"}
    assert again(bright, "png").metadata.cicp == again(bright, "heic").metadata.cicp == (9, 16)
    assert "linear light" in encode_image(linear, "jpg")[1][0]
    assert "HDR" in encode_image(bright, "jpg")[1][0]


def test_exif_that_imagemagick_put_in_a_text_chunk_is_found(rgb, camera_exif):
    camera_exif[ORIENTATION] = 3
    block, chunks = camera_exif.tobytes(), PngImagePlugin.PngInfo()
    chunks.add_text("Raw profile type exif", f"\nexif\n{len(block):8}\n{block.hex()}\n", zip=True)
    assert_array_equal(ImageOps.exif_transpose(reopened(stored(rgb, "PNG", pnginfo=chunks), "png")), rgb[::-1, ::-1])


def test_a_grey_profile_is_not_put_on_rgb(rgb, icc):
    picture = Picture(rgb[..., 0], Metadata(icc=icc[:16] + b"GRAY" + icc[20:]))
    assert "icc_profile" not in reopened(picture, "webp").info
    assert "colour profile" in encode_image(picture, "webp")[1][1]


@pytest.mark.parametrize(
    ("before", "asked", "after"), [(40, None, 95), (99, None, 99), (99, 60, 60), (96, None, 96), (100, None, 100)]
)
def test_jpeg_keeps_its_subsampling_and_gets_no_coarser_unless_asked(before, asked, after, rgb):
    image = reopened(stored(rgb, "JPEG", quality=before, subsampling="4:2:2"), "jpg", quality=asked)
    assert image.quantization == stored(rgb, "JPEG", quality=after).metadata.native["tables"]
    assert JpegImagePlugin.get_sampling(image) == 1


def test_jpeg_keeps_its_comment_and_caption(rgb):
    block = b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x0c\x1c\x02\x78\0\x07Harbour"
    picture = stored(rgb, "JPEG", comment=b"dawn", extra=b"\xff\xed" + (len(block) + 2).to_bytes(2) + block)
    image = reopened(picture, "jpg")
    assert (image.info["comment"], IptcImagePlugin.getiptcinfo(image)) == (b"dawn", {(2, 120): b"Harbour"})


@pytest.mark.parametrize("lossless", [True, False])
def test_webp_stays_lossless_or_lossy(lossless, rgb, icc):
    data, _ = encode_image(stored(rgb, "WEBP", lossless=lossless, icc_profile=icc), "webp")
    assert (b"VP8L" in data) == lossless


@pytest.mark.parametrize(
    ("trailer", "named"),
    [
        (b"MotionPhoto_Data\0\0\0\x20ftypisom", True),
        (b"\xff\xd8\xff\xe1", True),
        (b"depth" * 1000, True),
        (bytes(9000), False),
        (b"Image_UTC_Data1600000000SEFT", False),
    ],
    ids=range(5),
)
def test_what_follows_a_jpeg_is_named(rgb, trailer, named):
    assert ("video was left out" in through(saved(Image.fromarray(rgb), "JPEG") + trailer, np.copy, "jpg")[1]) == named


@pytest.mark.parametrize("format", ["avif", "heic"])
def test_the_video_of_a_motion_photo_is_named(rgb, format):
    pytest.importorskip("pillow_heif")
    assert "video was left out" in through(encode_image(rgb, format)[0] + box(b"mpvd", b"ftyp"), np.copy, "png")[1]


def test_sizes_and_positions_in_pixels_grow_with_the_picture(rgb):
    packet = (
        '<x:xmpmeta><rdf:Description GPano:FullPanoWidthPixels="{}" GPano:PoseHeadingDegrees="90" '
        'exif:FocalPlaneXResolution="{}/7"><GPano:CroppedAreaTopPixels>{}</GPano:CroppedAreaTopPixels>'
        '<mwg-rs:Regions><mwg-rs:AppliedToDimensions stDim:w="{}"/><mwg-rs:Area stArea:w="0.5"/></mwg-rs:Regions>'
        "</rdf:Description></x:xmpmeta>"
    )
    (tags := Image.Exif())[0x8769] = {37396: (12, 8, 4, 2), 41492: (12, 8)}
    data = saved(Image.fromarray(rgb), "JPEG", xmp=packet.format(48, 100, 4, 24).encode(), exif=tags)
    result = Image.open(through(data, tripler, "jpg")[0])
    assert result.info["xmp"] == packet.format(144, 300, 12, 72).encode()
    assert result.getexif().get_ifd(0x8769) == {37396: (36, 24, 12, 6), 41492: (36, 24)}
