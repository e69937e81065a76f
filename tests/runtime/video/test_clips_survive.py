from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, probe, samples, times
from file_models import process_video
from numpy.testing import assert_allclose

pytestmark = needs_ffmpeg
CONTAINERS = ["mp4", "mov", "mkv", "webm"]
SOUND = "-f lavfi -i sine=d=0.4:r=44100"


def run(source, suffix=None, process=np.copy, **options):
    """The output's path, its first track and the notices."""
    output = Path(f"out.{suffix or source.rpartition('.')[2]}")
    notices = process_video(Path(source), output, process, **options).notices
    return output, probe(output)["streams"][0], " ".join(notices)


def doubled(pixels):
    return pixels.repeat(2, 0).repeat(2, 1)


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize("start", [0, 1.4567])
def test_every_frame_keeps_its_time_at_a_variable_rate(suffix, start):
    uneven = f"settb=1/90000,setpts=(N*0.02+N*N*0.003+{start})/TB"
    source = make(f"in.{suffix}", f"-vf {uneven} -vsync passthrough -enc_time_base 1/90000", seconds=0.8)
    output, _, notices = run(source)
    assert len(set(np.diff(times(source)).round(3))) > 10
    assert (times(output), notices) == (times(source), "")


def test_a_long_pause_near_the_end_counts_in_the_length():
    pause = "-vf settb=1/600,setpts=N*24+trunc(N/8)*900 -vsync passthrough -enc_time_base 1/600 -bf 0"
    assert float(run(make("in.mp4", pause))[1]["duration"]) == pytest.approx(1.9)


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_sound_subtitles_chapters_and_tags_are_copied(suffix):
    Path("in.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nGrüße\n")
    Path("in.txt").write_text(";FFMETADATA1\ntitle=Café\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=300\ntitle=One\n")
    options = "-map 0 -map 1 -map 1 -map 2 -map_metadata 3 -metadata:s:a:1 language=deu"
    text = "-c:s mov_text" if suffix in ("mp4", "mov") else ""
    source = make(f"in.{suffix}", f"{options} {text}", inputs=f"{SOUND} -i in.srt -i in.txt")
    output, _, notices = run(source)

    def carried(path):
        facts = probe(path)
        tracks = [(s["codec_name"], s.get("tags", {}).get("language"), s["disposition"]) for s in facts["streams"]]
        chapters = [(c["start_time"], c["end_time"], c["tags"]) for c in facts["chapters"]]
        words = ffmpeg(f"-copyts -i {path} -map 0:s -f srt -").stdout
        sound = ffmpeg(f"-i {path} -map 0:a:1 -f s16le -").stdout
        return tracks, chapters, facts["format"]["tags"]["title"], words, times(path), times(path, "a:1"), sound

    assert (carried(output), notices) == (carried(source), "")


@pytest.mark.parametrize(("before", "after"), [("mp4", "webm"), ("mp4", "mkv"), ("webm", "mov"), ("mkv", "mp4")])
def test_another_container_gets_converted_tracks_and_a_notice(before, after):
    Path("in.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nGrüße\n")
    source = make(f"in.{before}", "-c:s mov_text" * (before == "mp4"), inputs=f"{SOUND} -i in.srt")
    output, _, notices = run(source, after)
    assert "subtitle track 2" in notices and "left out" not in notices
    assert_allclose(times(output), times(source), atol=0.001)
    words = [ffmpeg(f"-copyts -i {path} -f srt -").stdout.decode() for path in (source, output)]
    assert "Grüße" in words[1] and words[0].splitlines()[1] in words[1]
    sound = np.frombuffer(ffmpeg(f"-i {output} -ar 8000 -ac 1 -f s16le -").stdout, np.int16)
    assert len(sound) == pytest.approx(3200, abs=400)
    assert np.abs(np.fft.rfft(sound)).argmax() * 8000 / len(sound) == pytest.approx(440, abs=5)


def test_what_cannot_be_carried_is_named():
    Path("font.ttf").write_bytes(b"letters")
    source = make("in.mkv", "-map 0 -map 0 -attach font.ttf -metadata:s:t mimetype=font/ttf")
    output, _, notices = run(source)
    assert "video track 1 (h264) is left out" in notices and "font" not in notices
    assert probe(output)["streams"][1]["tags"]["filename"] == "font.ttf"
    assert "attachment track 2 (font.ttf) is left out" in run(source, "mp4")[2]


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_pixel_aspect_survives_enlargement(suffix):
    output, video, _ = run(make("in.mp4", "-vf setsar=32/27"), suffix, doubled)
    assert (video["width"], video["height"], video["sample_aspect_ratio"]) == (192, 128, "32:27")
    assert "title" not in video.get("tags", {}) and len(times(output)) == 10


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_rotation_survives(suffix):
    ffmpeg(f"-i {make('flat.mp4')} -c copy -metadata:s:v rotate=90 in.mp4")
    if "side_data_list" not in probe("in.mp4")["streams"][0]:  # later releases spell it otherwise
        ffmpeg("-display_rotation 90 -i flat.mp4 -c copy in.mp4")
    process_video(Path("in.mp4"), Path(f"between.{suffix}"), np.copy)  # older ffprobes do not read Matroska's
    video = run(f"between.{suffix}", "mp4")[1]
    assert (video["width"], video["side_data_list"][0]["rotation"]) == (96, 90)


@pytest.mark.parametrize(
    ("suffix", "options", "layout"),
    [
        ("mp4", "", "yuv420p"),
        ("mp4", "-colorspace bt709 -color_primaries bt709 -color_trc bt709 -color_range tv", "yuv420p"),
        ("mp4", "-colorspace bt470bg -color_range pc", "yuvj420p"),
        ("mp4", "-colorspace bt2020nc -color_primaries bt2020 -color_trc arib-std-b67", "yuv420p10le"),
        ("mov", "-c:v prores_ks -colorspace bt709 -color_primaries bt709 -color_trc bt709", "yuv422p10le"),
        ("mkv", "-c:v ffv1 -color_range pc -colorspace smpte170m", "yuv444p16le"),
        ("mkv", "-c:v libx265 -x265-params log-level=none", "yuv420p10le"),
        ("webm", "-colorspace bt709 -color_range pc", "yuv420p"),
        ("webm", "-colorspace bt2020nc -color_primaries bt2020 -color_trc smpte2084", "yuv420p10le"),
    ],
)
def test_depth_matrix_range_and_levels_survive(suffix, options, layout):
    source = make(f"in.{suffix}", f"{options} -pix_fmt {layout}")
    (output, video, notices), before = run(source), probe(source)["streams"][0]
    for name in ("pix_fmt", "color_space", "color_primaries", "color_transfer"):
        assert video.get(name) == before.get(name)
    assert video.get("color_range", "tv") == before.get("color_range", "tv")
    assert notices == "the video was VP9, and became AV1" * (video["codec_name"] != before["codec_name"])
    error = (samples(output, layout) - samples(source, layout)) / {"10le": 4, "16le": 256}.get(layout[-4:], 1)
    assert abs(error.mean()) < 0.2 and error.std() < 1.5


@pytest.mark.parametrize("options", ["-colorspace bt709", "-colorspace bt2020nc -color_range pc -pix_fmt yuv420p10le"])
def test_the_model_sees_the_true_colours_and_its_result_is_written(options):
    matrix, levels = options.split()[1].removesuffix("nc"), "pc" if "pc" in options else "tv"
    source = f"color=0xc84628:s=64x64:d=0.1,format=rgb24,scale=out_color_matrix={matrix}:out_range={levels}"
    ffmpeg(f"-f lavfi -i {source},format=yuv444p10le -pix_fmt yuv420p {options} in.mp4")
    seen = []
    output = run("in.mp4", process=lambda pixels: (seen.append(pixels), pixels[..., ::-1])[1])[0]
    assert seen[0].dtype == (np.uint16 if "10le" in options else np.uint8)
    assert_allclose(seen[0][9, 9] / np.iinfo(seen[0].dtype).max * 255, [200, 70, 40], atol=2.5)
    assert_allclose(samples(output, "gbrp").reshape(-1, 3, 64 * 64)[0].mean(1), [70, 200, 40], atol=4)


def test_hdr10_keeps_its_mastering_display():
    display = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=900,300"
    source = make("in.mp4", f"-c:v libx265 -pix_fmt yuv420p10le -x265-params log-level=none:{display}")
    output, video, _ = run(source)

    def levels(path):
        return [side for side in probe(path, "-show_frames")["frames"][0]["side_data_list"] if len(side) > 1]

    assert video["codec_tag_string"] == "hvc1" and len(levels(source)) == 2 and levels(output) == levels(source)
    assert "HDR10" in run(source, "webm")[2]


def test_an_untagged_clip_that_grows_into_hd_names_its_matrix():
    assert run(make("in.mp4", size="640x64"), process=doubled)[1]["color_space"] == "smpte170m"


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize("size", ["97x65", "3x1"])
def test_odd_sizes_stay(suffix, size):
    source = make("in.mkv", f"-vf scale={size} -c:v ffv1")
    output, video, notices = run(source, suffix, quality=90)
    assert f"{video['width']}x{video['height']}" == size
    assert ("odd size" in notices) == (video["pix_fmt"] != "yuv420p")
    assert np.abs(samples(output, "gray") - samples(source, "gray")).mean() < 2


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_transparency_survives_or_is_named(suffix):
    source = make("in.webm", "-vf format=rgba,colorchannelmixer=aa=0.5 -pix_fmt yuva420p")
    output, _, notices = run(source, suffix)
    alpha = samples(output, "rgba", "-c:v libvpx-vp9" * (suffix in ("webm", "mkv")))[3::4]
    assert ("transparency is lost" in notices) == (suffix == "mp4")
    assert_allclose(alpha, 255 if suffix == "mp4" else 128, atol=2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("in.avi", "-c:v mpeg4 -bf 2 -c:a mp2"),
        ("in.avi", "-c:v mjpeg -pix_fmt yuvj422p -c:a pcm_u8"),
        ("in.ts", "-c:a aac"),
        ("in.mpg", ""),
        ("in.mov", "-c:v png -pix_fmt rgb24"),
        ("in.mov", "-vf split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none -c:v png -pix_fmt pal8"),
        ("in.mkv", "-c:v ffv1 -pix_fmt gray"),
    ],
)
def test_other_sources_come_out_as_mp4(name, options):
    source = make(name, options, inputs=SOUND)
    output, _, notices = run(source, "mp4")
    assert "left out" not in notices and probe(output)["streams"][1]["codec_name"] == "aac" and times(output)[0] < 0.1
    assert_allclose(np.diff(times(output)), [0.04] * 9, atol=0.001)
    assert np.abs(samples(output, "gbrp") - samples(source, "gbrp")).mean() < 3


def test_a_change_of_size_gets_a_notice():
    parts = [make("1.h264", "-flags +ildct+ilme -bf 0"), make("2.h264", "-bf 0", size="128x96")]
    ffmpeg(f"-r 25 -i concat:{'|'.join(parts)} -c copy in.ts")
    output, video, notices = run("in.ts", "mp4")
    assert (video["width"], len(times(output))) == (96, 20) and "change size" in notices


@pytest.mark.parametrize("suffix", ["mp4", "webm"])
def test_quality_sets_the_size(suffix):
    source = make("in.mp4", "-vf noise=alls=20:allf=t")
    low, usual, high = (run(source, suffix, quality=quality, fast=True)[0].stat().st_size for quality in (1, None, 100))
    assert 2 * low < usual < high
