"""Stretches of a clip, and parts that survive a stop. Each frame's brightness tells its number."""

import logging
import resource
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, needs_ffmpeg, probe, samples, times
from file_models import process_video
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pnen_runtime import PnenError
from pnen_runtime.video import decoding, parts, stretch

pytestmark = needs_ffmpeg
SOURCES = {
    "mp4": "-g 12 -b_strategy 0 -c:s mov_text",
    "mkv": "-g 12 -x264-params open-gop=1 -b_strategy 0",
    "ts": "-c:v libx264 -g 12 -c:a aac -sn",
    "mpg": "-c:v mpeg2video -g 12 -bf 2 -q:v 1 -sn",
    "avi": "-c:v mpeg4 -g 12 -bf 2 -q:v 1 -c:a pcm_s16le -sn",
    "h264": "-g 12",
    "y4m": "",
}


@cache
def clip(suffix):
    """100 frames. It beeps at 2.4 s, and has a subtitle from 1.5 to 2.5 s and a chapter from 2.2 s on."""
    Path("in.srt").write_text("1\n00:00:00,100 --> 00:00:00,900\nearly\n\n2\n00:00:01,500 --> 00:00:02,500\nlate\n")
    Path("in.txt").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/10\nSTART=0\nEND=9\n[CHAPTER]\nTIMEBASE=1/10\nSTART=22\nEND=40\n"
    )
    pictures, beep = "color=s=32x32:r=25:d=4,geq=20+2*N:128:128", "aevalsrc='sin(6000*t)*between(t,2.4,2.5)':d=4"
    ffmpeg(f'-f lavfi -i "{pictures}" -f lavfi -i "{beep}" -i in.srt -i in.txt {SOURCES[suffix]} made.{suffix}')
    return Path(f"made.{suffix}").read_bytes()


def source(suffix):
    (path := Path(f"in.{suffix}")).write_bytes(clip(suffix))
    return path


def numbers(path):
    return (samples(path, "yuv420p")[::1536] - 20) / 2


class Counting:
    """A model that is stopped after so many calls."""

    def __init__(self, most=1000):
        self.seen, self.most = [], most

    def __call__(self, pixels):
        if len(self.seen) == self.most:
            raise KeyboardInterrupt
        self.seen.append(round((pixels.mean() * 219 / 255 + 16 - 20) / 2))
        return pixels


@pytest.fixture
def short_parts(monkeypatch):
    monkeypatch.setattr(stretch, "PART_FRAMES", 20)
    monkeypatch.setattr(parts, "PATIENCE", 0)


@pytest.mark.parametrize(("suffix", "output"), [*((suffix, "out.mp4") for suffix in SOURCES), ("mp4", "out.mkv")])
def test_a_stretch_is_exact_with_its_sound_and_subtitles_in_step(suffix, output, monkeypatch):
    decoded, decode = [], decoding.FrameDecoder._decode
    monkeypatch.setattr(decoding.FrameDecoder, "_decode", lambda *given: decoded.append(1) or decode(*given))
    assert process_video(source(suffix), Path(output), np.copy, start=2, duration=1, quality=100).frames == 25
    assert_allclose(numbers(output), np.arange(50, 75), atol=0.55)
    assert_allclose(times(output), np.arange(25) / 25, atol=0.002)
    assert len(decoded) < (85 if suffix in ("h264", "mpg") else 60)  # those two stamp few key frames
    if suffix not in ("h264", "y4m"):
        sound = np.frombuffer(
            ffmpeg(f"-copyts -i {output} -af aresample=8000:async=1:first_pts=0 -f f32le -").stdout, "<f4"
        )
        assert np.argmax(np.abs(sound) > 0.3) / 8000 == pytest.approx(0.4, abs=0.015)
        assert len(sound) / 8000 == pytest.approx(1, abs=0.05)
    if suffix in ("mp4", "mkv"):
        text = ffmpeg(f"-copyts -i {output} -f srt -").stdout.decode()
        assert "00:00:00,000 --> 00:00:00,500" in text and "early" not in text
        last = probe(output)["chapters"][-1]
        assert_allclose([float(last["start_time"]), float(last["end_time"])], [0.2, 1], atol=0.005)


def test_a_stretch_begins_with_the_slide_that_shows_and_none_lies_past_the_end():
    ffmpeg('-f lavfi -i "color=s=32x32:r=1/4:d=16,geq=20+2*N:128:128" in.mp4')
    process_video(Path("in.mp4"), Path("out.mp4"), np.copy, start=5, duration=5, quality=100)
    assert_allclose(numbers("out.mp4"), [1, 2], atol=0.55)
    assert (times("out.mp4"), float(probe("out.mp4")["format"]["duration"])) == ([0, 3], 5)
    with pytest.raises(PnenError, match=r"its last frame is at 12\.00 s, before --start 20 s"):
        process_video(Path("in.mp4"), Path("out.mp4"), np.copy, start=20)


@pytest.mark.parametrize(
    ("suffix", "output"), [*((suffix, "out.mp4") for suffix in SOURCES), ("mkv", "out.webm"), ("mp4", "out.y4m")]
)
def test_a_stopped_run_carries_on_to_the_file_of_one_go(suffix, output, short_parts, caplog):
    process_video(source(suffix), whole := Path("whole").with_suffix(Path(output).suffix), np.copy, quality=100)
    assert_allclose(numbers(whole), np.arange(100), atol=1)
    before, seen = set(Path().iterdir()), 0
    for most in (27, 40):
        with pytest.raises(KeyboardInterrupt):
            process_video(source(suffix), Path(output), model := Counting(most), identity="a", quality=100)
        assert set(Path().iterdir()) - before == {Path(f"{output}.parts")}
        seen += len(model.seen)
    with caplog.at_level(logging.INFO, "pnen"):
        done = process_video(source(suffix), Path(output), model := Counting(), identity="a", quality=100)
    assert done.frames == 100 and seen + len(model.seen) <= 106 and f"carrying on from {output}.parts" in caplog.text
    assert set(Path().iterdir()) - before == {Path(output)}
    written, expected = (
        ffmpeg(f"-i {path} -map 0 -map -0:d? -c copy -f framemd5 -").stdout for path in (output, whole)
    )
    assert written == expected


@pytest.mark.parametrize("change", [{"identity": "b"}, {"quality": 50}, {"start": 0.04}, "input", "damage"])
def test_parts_of_another_run_are_not_used(change, short_parts):
    with pytest.raises(KeyboardInterrupt):
        process_video(path := source("y4m"), Path("out.mp4"), Counting(30), identity="a")
    if change == "input":
        path.write_bytes(path.read_bytes()[:-1] + b"\x81")
    for kept in Path("out.mp4.parts").iterdir() if change == "damage" else ():
        kept.write_bytes(kept.read_bytes()[:-20])
    Path("out.mp4.parts/notes.txt").touch()
    options = {"identity": "a"} | (change if isinstance(change, dict) else {})
    assert process_video(path, Path("out.mp4"), model := Counting(), **options).frames == len(model.seen)
    assert [path.name for path in Path("out.mp4.parts").iterdir()] == ["notes.txt"]


def test_a_full_disk_keeps_the_parts(short_parts):
    path, limits = source("y4m"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(PnenError, match=r"cannot write out\.y4m") as failure:
            process_video(path, Path("out.y4m"), np.copy, identity="a")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert isinstance(failure.value.__cause__, OSError) and not Path("out.y4m").exists()
    assert process_video(path, Path("out.y4m"), Counting(0), identity="a").frames == 100


def test_a_kill_while_joining_would_leave_nothing_outside_the_parts(short_parts, monkeypatch):
    path, seen, packets = source("y4m"), set(), parts.Parts.packets
    before = set(Path().iterdir())
    monkeypatch.setattr(parts.Parts, "packets", lambda *given: seen.update(Path().iterdir()) or packets(*given))
    process_video(path, Path("out.y4m"), np.copy, identity="a")
    assert (seen - before, set(Path().iterdir()) - before) == ({Path("out.y4m.parts")}, {Path("out.y4m")})


def test_a_short_run_leaves_nothing(monkeypatch):
    monkeypatch.setattr(stretch, "PART_FRAMES", 20)
    monkeypatch.setattr(parts, "PATIENCE", 3600)
    path, before = source("mp4"), set(Path().iterdir())
    with pytest.raises(KeyboardInterrupt):
        process_video(path, Path("out.mp4"), Counting(50), identity="a")
    assert set(Path().iterdir()) == before
    assert process_video(path, Path("out.mp4"), np.copy, identity="a").frames == len(times("out.mp4")) == 100


@pytest.mark.parametrize("most", [20, 30])
def test_a_model_with_memory_is_warmed_up_on_the_frames_before(most, short_parts):
    with pytest.raises(KeyboardInterrupt):
        process_video(source("y4m"), Path("out.mp4"), Counting(most), identity="a", warm_up=4)
    process_video(source("y4m"), Path("out.mp4"), model := Counting(), identity="a", warm_up=4)
    assert most - 7 <= model.seen[0] <= most - 4 and model.seen == list(range(model.seen[0], 100))


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_parts_join_at_an_uneven_rate(suffix, short_parts):
    uneven = "-vf settb=1/1000,setpts=N*20+trunc(N/21)*900 -vsync passthrough -enc_time_base 1/1000"
    ffmpeg(f"-i {source('y4m')} {uneven} uneven.{suffix}")
    process_video(Path(f"uneven.{suffix}"), Path(f"out.{suffix}"), np.copy, identity="a")
    assert times(f"out.{suffix}") == times(f"uneven.{suffix}")


@given(st.lists(st.integers(0, 10**6), max_size=900, unique=True), st.integers(1, 9))
def test_spans_hold_each_frame_once_and_about_equally_many(stamps, count):
    moments = np.array(sorted(stamps)) / 100
    held = [stretch.frames_in(moments, span) for span in stretch.divided(moments, stretch.Span(), count)]
    assert list(np.concatenate(held)) == list(moments) and np.ptp([len(each) for each in held]) <= 1


@pytest.mark.parametrize(
    ("keys", "lengths"),
    [(range(0, 700, 150), [233, 233, 234]), ([0, 90, 200, 450, 500, 510], [200, 150, 160, 190]), ([], [233, 233, 234])],
)
def test_parts_begin_at_the_cuts_between_scenes(keys, lengths):
    moments = np.arange(700) / 25
    spans = stretch.parts_of(moments, stretch.Span(), [key / 25 for key in keys])
    assert [len(stretch.frames_in(moments, span)) for span in spans] == lengths
