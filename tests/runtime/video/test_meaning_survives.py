"""What a clip says beside its pixels is kept, applied, or named in a notice."""

import re
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, probe, samples
from file_models import process_video
from numpy.testing import assert_allclose
from picture_files import box

from pnen_runtime.pixels.sizing import resized
from pnen_runtime.video import encoders, mp4

pytestmark = needs_ffmpeg


def run(source, output="out.mp4", process=np.copy, **options):
    return " ".join(process_video(Path(source), Path(output), process, fast=True, **options).notices)


def test_a_clean_aperture_is_applied():
    data = Path(make("in.mov", "-vf setsar=1 -color_primaries bt709 -color_trc bt709 -colorspace bt709")).read_bytes()
    clap = b"clap" + b"".join(n.to_bytes(4, signed=True) for n in (80, 1, 48, 1, 4, 1, -2, 1))
    grown = bytearray(data.replace(b"\0\0\0\x10pasp", (36 + 4).to_bytes(4) + clap + b"\0\0\0\x10pasp"))
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = grown.index(name, grown.rindex(b"moov")) - 4
        grown[at : at + 4] = (int.from_bytes(grown[at : at + 4]) + 40).to_bytes(4)
    whole = samples("in.mov", "gray").reshape(-1, 64, 96)
    Path("in.mov").write_bytes(grown)
    assert run("in.mov") == ""
    assert np.abs(samples("out.mp4", "gray").reshape(-1, 48, 80) - whole[:, 6:54, 12:92]).mean() < 1


CAPTION = b"\xb5\x001GA94\x03\x41\xff\xfc\xc8\xe9\xff"


@pytest.mark.parametrize(
    ("codec", "output", "kept"),
    [("h264", "out.mp4", True), ("hevc", "out.mp4", True), ("h264", "out.webm", False), ("hevc", "out.y4m", False)],
)
def test_closed_captions_are_kept_or_named(codec, output, kept):
    header, slices = (b"\x06", b"\x41\x65") if codec == "h264" else (b"\x4e\x01", b"\x02\x28")
    message = b"\0\0\x01" + header + bytes([4, len(CAPTION)]) + CAPTION + b"\x80"
    data = Path(make(f"in.{codec}", "-bf 0 -x265-params log-level=none:bframes=0")).read_bytes()
    starts = [found.start() for found in re.finditer(b"\0\0\x01[" + re.escape(slices) + b"]", data)]
    Path(f"in.{codec}").write_bytes(data[: starts[3]] + message + data[starts[3] :])  # not on the first frame
    assert ("captions are left out" in run(f"in.{codec}", output)) != kept
    assert (CAPTION[3:8] in Path(output).read_bytes()) == kept


@pytest.mark.parametrize("top", [0, 1])
def test_the_field_order_is_kept_or_named(top):
    source = make("in.mpg", f"-vf setfield={'bt'[top]}ff -flags +ildct+ilme -top {top} -c:v mpeg2video")
    assert "field order" not in run(source) + run(source, "out.y4m") + run(source, "wide.mp4", width=192)
    for output in ("out.mp4", "out.y4m", "wide.mp4"):
        frames = probe(output, "-show_entries frame=interlaced_frame,top_field_first")["frames"]
        assert {(each["interlaced_frame"], each["top_field_first"]) for each in frames} == {(1, top)}
    assert f"field order ({('bottom', 'top')[top]} first)" in run(source, "out.webm")


@pytest.mark.parametrize(
    ("name", "codec"), [("in.y4m", ""), ("in.mkv", "-c:v ffv1"), ("in.mp4", "-flags +ildct -crf 1")]
)
def test_fields_are_filtered_apart(name, codec):
    colours = "'if(mod(Y,2),170,60)':'if(mod(Y,2),100,150)':128"
    ffmpeg(f'-f lavfi -i "color=s=32x32:d=0.08,geq={colours},setfield=tff" -field_order tt -top 1 {codec} {name}')
    seen = []
    run(name, "out.y4m", lambda pixels: seen.append(pixels) or np.roll(pixels, 1, axis=0))
    assert {pixels.shape for pixels in seen} == {(16, 32, 3)} and np.ptp(seen[0], axis=0).max() < 4
    assert_allclose(samples("out.y4m", "yuv420p"), samples(name, "yuv420p"), atol=3)


def test_enlarged_fields_still_fit_together():
    ffmpeg('-f lavfi -i "color=s=32x32:d=0.04,geq=30+6*Y:128:128,setfield=tff" -field_order tt in.y4m')
    run("in.y4m", "out.y4m", lambda pixels: resized(pixels, 4 * len(pixels), 128))
    assert_allclose(np.diff(samples("out.y4m", "yuv420p")[: 128 * 128 : 128])[24:-24], 1.5, atol=1.6)


def test_linear_light_is_filtered_in_the_curve():
    ffmpeg("-f lavfi -i color=gray:s=32x32:d=0.04 -color_trc linear in.mp4")
    seen = []
    run("in.mp4", process=lambda pixels: seen.append(pixels.mean()) or pixels)
    assert seen == [pytest.approx(0.737, abs=0.01)]
    assert_allclose(samples("out.mp4", "gray"), samples("in.mp4", "gray"), atol=2)


def test_a_stereo_layout_is_named_only_where_it_is_lost():
    source = make("in.mkv", "-metadata:s:v stereo_mode=left_right")
    assert run(source, "out.mkv") == "" and probe("out.mkv")["streams"][0]["tags"]["stereo_mode"] == "left_right"
    assert "stereo layout is left out" in run(source, "out.y4m")


def test_ambisonics_and_the_projection_are_kept_or_named():
    ambisonic = box(b"SA3D", bytes(2) + (1).to_bytes(4) + bytes(2) + b"".join(n.to_bytes(4) for n in (4, 0, 1, 2, 3)))
    projection = box(b"prhd", bytes(16)) + box(b"equi", bytes(20))
    spherical = box(b"sv3d", box(b"svhd", bytes(5)) + box(b"proj", projection))
    with Path(make("in.mp4", "-ac 4", inputs="-f lavfi -i sine=d=0.4")).open("r+b") as file:
        mp4.add_spatial_boxes(file, {0: (spherical, b""), 1: (ambisonic, b"")})
    assert run("in.mp4") == "" and ambisonic in Path("out.mp4").read_bytes()
    video, sound = probe("out.mp4")["streams"]
    assert (video["side_data_list"][0]["projection"], sound["channels"]) == ("equirectangular", 4)
    notices = run("in.mp4", "out.mkv")
    assert "no longer marked as ambisonic" in notices and "360° projection is left out" in notices


@pytest.mark.parametrize("suffix", ["mp4", "mov"])
def test_the_titles_of_tracks_are_kept(suffix):
    titles = "-metadata:s:v title=Main -metadata:s:a title=Commentary"
    assert run(make(f"in.{suffix}", titles, inputs="-f lavfi -i sine=d=0.4"), f"out.{suffix}") == ""
    run(f"out.{suffix}", "out.mkv")
    assert [stream["tags"]["title"] for stream in probe("out.mkv")["streams"]] == ["Main", "Commentary"]


def test_a_tag_that_the_container_cannot_hold_is_named():
    source = make("in.mkv", "-metadata title=Kept -metadata mood=calm -metadata:s:v lens=wide")
    assert run(source).endswith("left out: mood, lens") and run(source, "out.mkv") == ""


@pytest.mark.parametrize("suffix", ["avi", "mkv"])
def test_tags_pass_through_as_bytes(suffix):
    data = Path(make(f"in.{suffix}", "-metadata title=Caf_-_ -metadata:s:v title=Caf_-_")).read_bytes()
    Path(f"in.{suffix}").write_bytes(data.replace(b"Caf_-_", b"Caf\xe9-\x80"))
    run(f"in.{suffix}", "out.mkv")
    assert Path("out.mkv").read_bytes().count(b"Caf\xe9-\x80") == 2


@pytest.mark.parametrize(
    ("size", "matrix", "layout"),
    [("1280x16", "bt709", "yuv420p"), ("16x720", "bt709", "yuv444p10le"), ("720x16", "bt601", "yuv420p")],
)
def test_an_untagged_clip_has_the_matrix_that_players_assume(size, matrix, layout):
    green = f"color=0x00ff00:s={size}:d=0.04,format=rgb24,scale=out_color_matrix={matrix},format={layout}"
    ffmpeg(f"-f lavfi -i {green},setparams=colorspace=unknown in.mp4")
    seen = []
    run("in.mp4", process=lambda pixels: (seen.append(pixels), pixels)[1])
    assert_allclose(seen[0][8, 8] / np.iinfo(seen[0].dtype).max * 255, [0, 255, 0], atol=2.5)
    assert_allclose(samples("out.mp4", "yuv444p"), samples("in.mp4", "yuv444p"), atol=2)
    assert "color_space" not in probe("out.mp4")["streams"][0]


def test_an_untagged_clip_that_shrinks_out_of_hd_names_its_matrix():
    run(make("in.mp4", size="1280x16", seconds=0.04), width=640)
    assert probe("out.mp4")["streams"][0]["color_space"] == "bt709"


def test_hevc_stays_hevc_on_many_cores_and_a_change_of_codec_is_named(monkeypatch):
    monkeypatch.setattr(encoders, "usable_cores", lambda: 96)
    source = make("in.mp4", "-c:v libx265 -x265-params log-level=none")
    assert run(source) == "" and probe("out.mp4")["streams"][0]["codec_name"] == "hevc"
    assert run(source, "out.webm") == "the video was HEVC, and became VP9"


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p10le", "yuva444p"])
def test_y4m_keeps_its_header_and_its_samples(layout):
    source = make("in.y4m", f"-vf setsar=32/27 -r 30000/1001 -color_range pc -pix_fmt {layout} -strict -1", "98x65")
    assert run(source, "out.y4m") == ""
    before, after = (
        re.sub(rb" XYSCSS=\w+", b"", Path(name).read_bytes().split(b"\n")[0]) for name in (source, "out.y4m")
    )
    assert after == before
    assert np.abs(samples("out.y4m", "yuva444p") - samples(source, "yuva444p")).mean() < 0.5
