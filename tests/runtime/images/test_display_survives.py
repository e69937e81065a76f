"""What a file says of how it is to be shown is kept, applied, or named in a notice."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from picture_files import decoded, png_with, saved, with_property
from PIL import Image, ImageSequence

from pnen_runtime.images import encode_image, formats
from pnen_runtime.images.reading import open_stream
from pnen_runtime.images.writing import frame_writer


def aperture(width, height, right, down):
    return struct.pack(">4IiIiI", width, 1, height, 1, right, 1, down, 1)


@pytest.mark.parametrize("turns", [0, 1])
def test_an_avif_is_cropped_and_then_turned(rgb, turns):
    whole = saved(Image.fromarray(rgb), "AVIF")
    data = with_property(with_property(whole, b"clap", aperture(12, 8, 2, -2)), b"irot", bytes([turns]))
    assert_array_equal(decoded(data).pixels, np.rot90(decoded(whole).pixels[2:10, 8:20], turns))


def test_a_crop_outside_an_avif_is_named(rgb):
    picture = decoded(with_property(saved(Image.fromarray(rgb), "AVIF"), b"clap", aperture(12, 8, 20, 0)))
    assert picture.size == (24, 16) and "crop" in picture.metadata.losses[0]


def test_oblong_pixels_are_known_in_every_format_that_has_them():
    image = Image.new("RGB", (64, 64))
    gif, tga = saved(image, "GIF"), saved(image, "TGA")[:-26]
    area = bytes(474) + struct.pack("<HH", 2, 1) + bytes(17)
    files = [
        *(
            with_property(encode_image(np.asarray(image), kind)[0], b"pasp", b"\0\0\0\2\0\0\0\1")
            for kind in ("avif", "heic")
        ),
        gif[:12] + bytes([2 * 64 - 15]) + gif[13:],
        tga + area + struct.pack("<I4x", len(tga)) + b"TRUEVISION-XFILE.\0",
    ]
    for data in files:
        assert Image.open(io.BytesIO(encode_image(decoded(data), "png")[0])).info["aspect"] == (1, 2)


def animation(plugin, milliseconds, count=6, **options):
    first, *others = (Image.new("RGB", (8, 8), (40 * index, 0, 0)) for index in range(count))
    return saved(first, plugin, save_all=count > 1, append_images=others, duration=milliseconds, **options)


def converted(data, target):
    frames = open_stream(io.BytesIO(data), "test")
    with frame_writer(result := io.BytesIO(), target, frames, None) as write:
        notices = {notice for picture in frames.read() for notice in write(picture)}
    return result.getvalue(), "; ".join(notices)


def with_extension(gif, name, body):
    at = 13 + (3 << (gif[10] & 7) + 1)
    return gif[:at] + b"!\xff\x0b" + name + body + gif[at:]


def with_profile(gif, icc):
    parts = [icc[at : at + 200] for at in range(0, len(icc), 200)]
    return with_extension(gif, b"ICCRGBG1012", b"".join(bytes([len(part)]) + part for part in parts) + b"\0")


def test_a_gif_keeps_its_profile_and_xmp(icc):
    still = with_extension(animation("GIF", 50, 1), b"XMP DataXMP", b"<d/>\1" + bytes(range(255, -1, -1)) + b"\0")
    info = Image.open(io.BytesIO(encode_image(decoded(with_profile(still, icc)), "png")[0])).info
    assert (info["icc_profile"], info["xmp"]) == (icc, b"<d/>")
    again, notices = converted(with_profile(animation("GIF", 50), icc), formats.GIF)
    assert not notices and Image.open(io.BytesIO(converted(again, formats.WEBP)[0])).info["icc_profile"] == icc
    assert "colour profile" in converted(animation("PNG", 50, icc_profile=icc), formats.GIF)[1]


@pytest.mark.parametrize(
    ("plugin", "milliseconds", "shown", "slowed"),
    [("PNG", 1000 / 60, {20}, True), ("WEBP", 8, {20}, True), ("PNG", 25, {20, 30}, False), ("GIF", 10, {10}, False)],
)
def test_a_gif_is_never_given_times_that_browsers_ignore(plugin, milliseconds, shown, slowed):
    data, notices = converted(animation(plugin, milliseconds), formats.GIF)
    times = [frame.info["duration"] for frame in ImageSequence.Iterator(Image.open(io.BytesIO(data)))]
    assert (len(times), set(times), "slowed" in notices) == (6, shown, slowed)


def test_a_profile_inside_another_file_is_kept(icc):
    png = saved(Image.new("RGB", (128, 128)), "PNG", icc_profile=icc)
    files = [
        b"\0\0\1\0\1\0" + struct.pack("<BB2xHHII", 128, 128, 1, 32, len(png), 22) + png,
        b"icns" + struct.pack(">I4sI", len(png) + 16, b"ic07", len(png) + 8) + png,
        struct.pack("<2s8xIIiiHHI20x", b"BM", 54, 40, 128, 128, 1, 0, 5) + png,
        encode_image(decoded(png), "bmp")[0][14:],  # a DIB
    ]
    assert [decoded(data).metadata.icc for data in files] == [icc] * 4


def test_jpeg_xr_keeps_its_profile_and_is_turned_upright(rgb, icc):
    data = bytes(imagecodecs.jpegxr_encode(rgb, level=1.0))
    turn, height = data.index(b"\x02\xbc\4\0"), data.index(b"\x83\xbc")
    profiled = data[:height] + struct.pack("<HHII", 34675, 7, len(icc), len(data)) + data[height + 12 :] + icc
    assert decoded(profiled).metadata.icc == icc
    assert_array_equal(decoded(data[: turn + 8] + b"\4" + data[turn + 9 :]).pixels, np.rot90(rgb, -1))


def test_a_colour_space_that_is_lost_is_named(rgb):
    wide = png_with([(b"cHRM", struct.pack(">8I", 31270, 32900, 70800, 29200, 17000, 79700, 13100, 4600))])
    assert "primaries" in encode_image(decoded(wide), "tif")[1][0] and not encode_image(decoded(wide), "png")[1]
    linked = encode_image(np.dstack([rgb, rgb[..., 0]]), "bmp")[0].replace(b"BGRs", b"DEKL", 1)
    assert "colour space" in decoded(linked).metadata.losses[0]


@pytest.mark.parametrize(
    ("attributes", "elements", "turned"),
    [
        (b"", b'<dc:title>tiff:Orientation="6" tiff:ImageWidth="3"</dc:title>', False),
        (b"""dc:title=' tiff:Orientation="6"'""", b"", False),
        (b"", b"<!-- <tiff:Orientation>6</tiff:Orientation> -->", False),
        (b"", b"<dc:title><![CDATA[<tiff:Orientation>6</tiff:Orientation>]]></dc:title>", False),
        (b"", b'<xmpMM:Pantry><rdf:Description tiff:Orientation="6"/></xmpMM:Pantry>', False),
        (b"dc:title='a > b' tiff:Orientation = '6'", b"", True),
        (b"", b"<dc:title/><tiff:Orientation>\n6\n</tiff:Orientation>", True),
    ],
)
def test_only_the_pictures_own_orientation_turns_it(attributes, elements, turned):
    packet = b"<x:xmpmeta><rdf:RDF><rdf:Description %s>%s</rdf:Description></rdf:RDF></x:xmpmeta>" % (
        attributes,
        elements,
    )
    result = decoded(encode_image(decoded(saved(Image.new("L", (3, 2)), "JPEG", xmp=packet)), "png")[0])
    assert result.size == ((2, 3) if turned else (3, 2))
    assert (result.metadata.xmp == packet) != turned
