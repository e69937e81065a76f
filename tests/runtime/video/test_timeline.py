"""Clips with joins. Each part has a white flash and a beep at the same moment, which must stay together."""

import re
import struct
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, probe, samples, times
from file_models import process_video
from numpy.testing import assert_allclose

from pnen_runtime import PnenError

pytestmark = needs_ffmpeg
H264 = "-c:v libx264 -preset veryfast -c:a aac"
MPEG2 = "-c:v mpeg2video -bf 2 -c:a mp2"


@cache
def part(suffix, options, sound=1.0, rate=48000, seconds=1):
    """The bytes of a clip that flashes and beeps 0.4 s into each second."""
    pictures = f"color=s=32x32:r=25:d={seconds},geq='if(eq(mod(N,25),10),235,16+mod(N,25)*3)':128:128"
    beep = f"-f lavfi -i \"aevalsrc='sin(6000*t)*between(mod(t,1),0.4,0.44)/2':s={rate}:d={sound}\"" * bool(sound)
    ffmpeg(f'-f lavfi -i "{pictures}" {beep} {options} part.{suffix}')
    return Path(f"part.{suffix}").read_bytes()


def run(suffix, *parts, output="out.mp4"):
    (source := Path(f"in.{suffix}")).write_bytes(b"".join(parts))
    return " ".join(process_video(source, Path(output), np.copy, fast=True).notices)


def played(path="out.mp4"):
    """The times of the frames, the flashes and the beeps, for a player that only counts the samples of sound."""
    facts = probe(path, "-show_entries frame=media_type,best_effort_timestamp_time")["frames"]
    frames, sounds = (
        np.array([float(each["best_effort_timestamp_time"]) for each in facts if each.get("media_type") == kind])
        for kind in ("video", "audio")
    )
    ffmpeg(f"-i {path} -vsync passthrough -s 1x1 -pix_fmt gray -f rawvideo grey -ac 1 -ar 8000 -f f32le sound")
    loud = np.flatnonzero(np.abs(np.fromfile("sound", "<f4")) > 0.1) / 8000 + sounds[0]
    return frames, frames[np.fromfile("grey", "u1") > 200], loud[np.diff(loud, prepend=-1) > 0.1]


def assert_continuous(count, path="out.mp4"):
    frames, flashes, beeps = played(path)
    assert_allclose(np.diff(frames), [0.04] * (count - 1), atol=0.002)
    assert frames[0] < 0.1 and len(flashes) >= count // 25
    assert_allclose(beeps, flashes, atol=0.05)


@pytest.mark.parametrize(("suffix", "codecs"), [("ts", H264), ("vob", MPEG2)])
def test_a_clock_that_restarts_gives_one_clip_whose_sound_does_not_drift(suffix, codecs):
    assert "6 parts" in run(suffix, part(suffix, codecs) * 6)
    assert_continuous(150)


def test_subtitles_move_with_their_part():
    Path("in.srt").write_text("1\n00:00:00,400 --> 00:00:00,600\nflash\n")
    run("mkv", part("mkv", f"-i in.srt {H264}") * 2, output="out.mkv")
    assert_continuous(50, "out.mkv")
    lines = probe("out.mkv", "-select_streams s -show_entries packet=pts_time")["packets"]
    assert_allclose([float(line["pts_time"]) for line in lines], [0.4, 1.4], atol=0.05)


@pytest.mark.parametrize(("suffix", "codecs"), [("ts", H264), ("mpg", MPEG2)])
def test_a_clock_that_leaps_leaves_no_frozen_picture(suffix, codecs):
    early, late = (part(suffix, f"{codecs} -output_ts_offset {offset}") for offset in (0, 600))
    run(suffix, early, late, early)
    assert_continuous(75)


def test_segments_on_one_clock_are_whole_and_their_sound_is_copied():
    Path("whole.ts").write_bytes(part("ts", f"{H264} -g 25 -sc_threshold 0", 2, seconds=2))
    ffmpeg("-i whole.ts -c copy -f segment -segment_time 1 %d.ts")
    assert run("ts", Path("0.ts").read_bytes(), Path("1.ts").read_bytes()) == ""
    assert_continuous(50)


@pytest.mark.parametrize("sound", [0, 0.5, 2])
def test_a_part_with_more_or_less_sound_than_pictures_leaves_the_next_in_step(sound):
    usual = part("ts", H264)
    run("ts", usual, part("ts", H264, sound), usual)
    frames, flashes, beeps = played()
    assert (len(frames), len(beeps)) == (75, 2 + np.ceil(sound))
    assert_allclose(beeps[[0, -1]], flashes[[0, -1]], atol=0.05)


@pytest.mark.parametrize(("b_frames", "sound"), [(0, 14), (3, 14), (0, 0), (3, 0)])
def test_a_picture_that_is_held_is_no_join(b_frames, sound):
    held = f"-vf setpts=PTS+gte(N\\\\,25)*12/TB -vsync passthrough -bf {b_frames} -b_strategy 0 -sc_threshold 0"
    assert run("ts", part("ts", f"{H264} {held}", sound, 8000, seconds=2)) == ""
    assert_allclose(np.diff(times("out.mp4")), [0.04] * 24 + [12.04] + [0.04] * 24, atol=0.002)


@pytest.mark.parametrize(("seconds", "options"), [(6, "-b_strategy 0"), (15, "-b_strategy 0"), (15, "-g 1 -an")])
def test_a_slide_show_keeps_its_times_and_its_sound_in_step(seconds, options):
    slides = f"color=s=32x32:r=1/{seconds}:d={6 * seconds},geq=30+30*N:128:128"
    ffmpeg(f'-f lavfi -i "{slides}" -f lavfi -i sine=d={6 * seconds}:r=8000 {H264} -sc_threshold 0 {options} in.ts')
    for output in ("out.mp4", "out.y4m"):
        process_video(Path("in.ts"), Path(output), np.copy)
        assert_allclose(times(output), np.arange(6) * seconds, atol=0.15)
        assert_allclose(samples(output, "yuv420p")[::1536], 30 + 30 * np.arange(6), atol=2)
    assert all(float(stream["start_time"]) < 0.15 for stream in probe("out.mp4")["streams"])


def test_y4m_repeats_a_frame_for_as_long_as_it_shows():
    held = "-vf setpts=PTS+gte(N\\\\,5)*2/TB -vsync passthrough"
    assert "repeated" in run("mkv", part("mkv", held, 0), output="out.y4m")
    shown = np.round((samples("out.y4m", "yuv420p")[::1536] - 16) / 3)
    assert list(shown[:58]) == [0, 1, 2, 3, *[4] * 51, 5, 6, 7] and len(shown) == 75


@pytest.mark.parametrize("second", ["-ar 32000", "-c:a ac3", "-ac 2 -mpegts_start_pid 512"])
def test_sound_that_changes_is_followed(second):
    assert "change" in run("ts", part("ts", H264), part("ts", f"{H264} {second}"))
    assert probe("out.mp4")["streams"][1]["channels"] == 1 + ("-ac 2" in second)
    frames, flashes, beeps = played()
    assert len(frames) == 50
    assert_allclose(beeps, flashes, atol=0.05)


def test_a_change_of_aspect_is_named():
    narrow, wide = (part("ts", f"{MPEG2} -aspect {aspect}") for aspect in ("4:3", "16:9"))
    assert "aspect ratio changes from 4:3 to 16:9 at 1.0 s" in run("ts", narrow, wide)


def test_a_change_of_video_codec_is_refused_by_name():
    with pytest.raises(PnenError, match="changes from h264 to mpeg2video"):
        run("ts", part("ts", H264), part("ts", MPEG2), part("ts", H264))


def test_a_track_that_appears_late_is_named():
    usual = part("ts", f"{H264} -muxrate 400k", 8, 8000, seconds=8)  # FFmpeg looks at both ends of a file
    assert "audio track 2 (aac) is left out" in run("ts", usual, part("ts", f"{H264} -map 0 -map 1 -map 1"), usual)


def with_edits(data, edits):
    """A MOV whose tracks show these (start, length) in seconds. Its index must be last."""
    while (at := data.rfind(b"elst\0\0\0\0\0\0\0\x01")) > 0:
        scale = struct.unpack_from(">I", data, data.index(b"mdhd", at) + 16)[0]
        lead = struct.unpack_from(">I", data, at + 16)[0]
        entries = b"".join(struct.pack(">3I", int(n * 1000), lead + int(t * scale), 1 << 16) for t, n in edits)
        data = bytearray(data[: at + 8] + struct.pack(">I", len(edits)) + entries + data[at + 24 :])
        for box in (b"elst", b"edts", b"trak", b"moov"):
            size = data.rindex(box, 0, at + 4) - 4
            struct.pack_into(">I", data, size, struct.unpack_from(">I", data, size)[0] + len(entries) - 12)
    return bytes(data)


@pytest.mark.parametrize(
    ("codec", "edits"), [("pcm_s16le", [(0, 0.6), (2.2, 0.6)]), ("aac", [(2.24, 0.4), (0.2, 0.4), (1.32, 0.4)])]
)
def test_an_edit_list_of_several_parts_plays_as_edited(codec, edits):
    run("mov", with_edits(part("mov", f"{H264} -g 25 -c:a {codec}", 3, seconds=3), edits), output="out.mov")
    assert_continuous(30, "out.mov")
    assert probe("out.mov")["streams"][1]["codec_name"] == codec


def flv_tags(data, kind):
    """Where the timestamp of each tag of sound (8) or video (9) lies."""
    at = 13
    while at < len(data):
        if data[at] == kind:
            yield slice(at + 4, at + 7)
        at += 15 + int.from_bytes(data[at + 1 : at + 4])


@pytest.mark.parametrize("codec", ["aac", "pcm_s16le"])
def test_sound_whose_timestamps_repeat_is_all_there(codec):
    data = bytearray(part("flv", f"{H264} -c:a {codec}", rate=44100))
    stamps = list(flv_tags(data, 8))
    for stamp in stamps[6:12]:
        data[stamp] = data[stamps[5]]
    run("flv", data)
    assert_continuous(25)


@pytest.mark.parametrize(("kind", "milliseconds"), [(8, 0), (8, 5000), (9, 0), (9, 600_000)])
def test_one_stray_timestamp_moves_nothing(kind, milliseconds):
    data = bytearray(part("flv", f"{H264} -bf 0", 2, seconds=2))
    stamps = list(flv_tags(data, kind))
    data[stamps[len(stamps) * 5 // 8]] = milliseconds.to_bytes(3)
    run("flv", data)
    assert_continuous(50)


@pytest.mark.parametrize("codecs", [f"{H264} -bf 8 -b_strategy 0", "-c:v mpeg4 -bf 2"])
def test_b_frames_in_avi_come_out_even_and_in_order(codecs):
    assert "timestamps" not in run("avi", part("avi", f"{codecs} -c:a pcm_s16le"))
    assert_allclose(times("out.mp4"), np.arange(25) / 25, atol=0.002)
    assert_allclose(samples("out.mp4", "gray"), samples("in.avi", "gray"), atol=6)


@pytest.mark.parametrize(("suffix", "codec"), [("ts", "libx264"), ("ts", "libx265"), ("mpg", "mpeg2video")])
def test_data_that_a_broadcast_has_lost_is_still_damage(suffix, codec):
    options = f"-vf noise=alls=30:allf=t -c:v {codec} -x265-params log-level=none -preset ultrafast -b:v 400k -g 50"
    data = Path(make(f"whole.{suffix}", options, seconds=1)).read_bytes()
    pack = 188 if suffix == "ts" else 2048
    middle = len(data) // 2 // pack * pack
    with pytest.raises(PnenError, match=re.escape("it is damaged after 0.")):
        run(suffix, data[:middle], data[middle + 2 * pack :])


def test_a_disc_file_that_ends_within_a_frame_loses_only_that_frame():
    data = Path(make("whole.vob", "-vf noise=alls=30:allf=t -q:v 2", seconds=1)).read_bytes()
    half = data[: len(data) // 4096 * 2048]
    assert "recording was cut" in run("vob", half) and len(times("out.mp4")) == len(times("in.vob")) - 1
    with pytest.raises(PnenError, match="damaged"):
        run("vob", half[:-1000])
