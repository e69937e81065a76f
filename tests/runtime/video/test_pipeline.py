import errno
import io
import os
import resource
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, probe
from file_models import process_video

from pnen_runtime import PnenError, video
from pnen_runtime.images.limits import TooManyPixels
from pnen_runtime.video import encoding, reading
from pnen_runtime.video.pipes import Pipe

NOISY = "-vf noise=alls=30:allf=t -g 5"


def refused(source, words, output="out.mp4", process=np.copy, kind=PnenError, **options):
    """The error of a run that must leave an earlier output, and the folder, as they were."""
    Path(output).write_bytes(b"earlier")
    before, threads = set(Path().iterdir()), set(threading.enumerate())
    with pytest.raises(kind, match=words) as failure:
        process_video(Path(source), Path(output), process, **options)
    assert set(Path().iterdir()) == before and Path(output).read_bytes() == b"earlier"
    assert not [thread for thread in set(threading.enumerate()) - threads if thread.name.startswith("pnen-")]
    return failure.value


@needs_ffmpeg
@pytest.mark.parametrize(("suffix", "options"), [("mp4", ""), ("mp4", "-movflags faststart"), ("mkv", ""), ("avi", "")])
@pytest.mark.parametrize("damage", ["cut", "zeroed"])
def test_a_damaged_clip_is_refused(suffix, options, damage):
    data = bytearray((source := Path(make(f"in.{suffix}", f"{NOISY} {options}", seconds=2))).read_bytes())
    middle, length = len(data) // 2, len(data) // 8
    data[middle : None if damage == "cut" else middle + length] = b"" if damage == "cut" else bytes(length)
    source.write_bytes(data)
    refused(source, f"cannot read in.{suffix}: it is damaged")


@needs_ffmpeg
def test_a_live_recording_and_a_cut_without_encoding_are_whole():
    Path("live.webm").write_bytes(ffmpeg(f"-i {make('in.mp4', NOISY, seconds=1)} -live 1 -f webm -").stdout)
    assert process_video(Path("live.webm"), Path("out.mp4"), np.copy).frames == 25
    ffmpeg("-ss 0.52 -i in.mp4 -c copy cut.mp4")
    assert process_video(Path("cut.mp4"), Path("out.mp4"), np.copy).frames == 12


@needs_ffmpeg
def test_an_avi_that_ends_between_frames_is_refused():
    data = Path(make("in.avi", "-c:v mjpeg", seconds=0.4)).read_bytes()
    Path("in.avi").write_bytes(data[: data.index(b"00dc", len(data) // 2)])
    refused("in.avi", "cannot read in.avi")


@needs_ffmpeg
def test_sound_that_an_edit_list_hides_stays_out_of_matroska():
    ffmpeg("-f lavfi -i testsrc=s=32x32:d=1 -f lavfi -i sine=d=1 in.mp4")
    ffmpeg("-ss 0.5 -i in.mp4 -c copy cut.mp4")
    process_video(Path("cut.mp4"), Path("out.mkv"), np.copy)
    samples = len(ffmpeg("-i out.mkv -f u8 -ar 8000 -").stdout)
    assert samples / 8000 == pytest.approx(0.5, abs=0.12)


@needs_ffmpeg
def test_files_that_are_no_clip_are_refused():
    ffmpeg("-f lavfi -i sine=d=0.1 sound.mp4")
    Path("empty.mp4").touch()
    Path("list.mp4").write_text(f"ffconcat version 1.0\nfile {make('in.mp4')}\n")
    refused("sound.mp4", "no video track")
    refused("empty.mp4", "no video")
    refused("list.mp4", "no video")
    refused("absent.mp4", "No such file")
    refused("in.mp4", "96×64 is past the limit", kind=TooManyPixels, max_pixels=6000)
    refused("in.mp4", "90000×60000 is past the limit", kind=TooManyPixels, width=90_000)
    refused("in.mp4", "must end in one of .mp4", output="out.avi")


@needs_ffmpeg
@pytest.mark.parametrize(("error", "words"), [(KeyboardInterrupt(), None), (PnenError("no"), "in.mp4, frame 31: no")])
def test_a_run_that_is_stopped_leaves_nothing(error, words):
    frames = iter(range(30))

    def process(pixels):
        if next(frames, None) is None:
            raise error
        return pixels

    refused(make("in.mp4", NOISY, seconds=2), words, process=process, kind=type(error))


@needs_ffmpeg
@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize("share", [0.1, 0.999])
def test_a_disk_that_fills_up_is_named(suffix, share):
    process_video(Path(make("in.mp4", NOISY, seconds=4)), whole := Path(f"whole.{suffix}"), np.copy)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(whole.stat().st_size * share), limits[1]))
    try:
        error = refused("in.mp4", f"cannot write out.{suffix}: {os.strerror(errno.EFBIG)}", f"out.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert error.__cause__.errno == errno.EFBIG


@needs_ffmpeg
def test_y4m_that_ends_within_a_frame_is_refused():
    Path("in.y4m").write_bytes(Path(make("in.y4m")).read_bytes()[:-100])
    refused("in.y4m", "cut short within a frame")


@pytest.mark.parametrize("side", [20_000, 60_000])
def test_a_y4m_header_of_a_vast_size_is_named(side):
    Path("in.y4m").write_bytes(header := f"YUV4MPEG2 W{side} H{side} F25:1\nFRAME\n".encode())
    refused("in.y4m", f"{side}×{side} is past the limit")
    with pytest.raises(PnenError, match="past the limit"):
        process_video(Pipe("standard input", io.BytesIO(header)), Path("out.mp4"), np.copy)


SHORT_OF_MEMORY = """
import resource, sys
from pathlib import Path
from pnen_runtime import Frame, PnenError
from pnen_runtime.video import process_video

for mib in range(0, 200, 12):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + (mib << 20), resource.RLIM_INFINITY))
    try:
        process_video(Path("in.mp4"), Path("out.y4m"), lambda frame: Frame([frame.planes[0][:2, :2]] * 3, "yuv444p"))
        break
    except PnenError as error:
        print(error)
"""


@needs_ffmpeg
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_sound_clip_is_not_called_damaged_when_memory_runs_out():
    ffmpeg("-f lavfi -i color=s=3840x2160:d=0.12 -preset ultrafast in.mp4")
    done = subprocess.run([sys.executable, "-c", SHORT_OF_MEMORY], capture_output=True, text=True)
    assert (set(done.stdout.splitlines()), done.stderr) == ({"in.mp4: not enough memory to process it"}, "")


@needs_ffmpeg
def test_decoding_and_encoding_go_on_while_the_model_works(monkeypatch):
    decoded, encoded, calls = threading.Semaphore(0), threading.Semaphore(0), iter(range(10))

    def counted(owner, name, counter):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: (original(*arguments), counter.release())[0])

    def process(pixels):
        """Waits for the frame after this one to be decoded, and for the one before it to be encoded."""
        call = next(calls)
        assert all(decoded.acquire(timeout=60) for _ in range({0: 2, 9: 0}.get(call, 1)))
        assert call == 0 or encoded.acquire(timeout=60)
        return pixels

    counted(reading.Unpacker, "__call__", decoded)
    counted(encoding.Packer, "__call__", encoded)
    assert process_video(Path(make("in.mp4")), Path("out.mp4"), process).frames == 10


@needs_ffmpeg
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_flat_over_2000_frames():
    source, resident = make("in.mkv", "-preset ultrafast", "320x192", 80, "-f lavfi -i sine=d=80:r=8000"), {}

    def note(done, total):
        resident[done] = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

    process_video(Path(source), Path("out.mkv"), np.copy, fast=True, progress=note)
    assert probe("out.mkv", "-count_packets -show_streams")["streams"][0]["nb_read_packets"] == "2000"
    # The frames between are 147 MB. The allocator moves any one reading by a few MB, so compare the least of many.
    early, late = (min(resident[done] for done in range(first, first + 200)) for first in (200, 1800))
    assert late - early < 14e6


def test_the_bar_shows_the_rate_and_the_time_left_on_a_terminal_only(monkeypatch):
    for terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
        screen.isatty = terminal.__bool__
        with video.FrameBar("clip.mp4") as bar:
            bar(0, 50)
        assert all(word in screen.getvalue() for word in ("0/50", "frames/s", "left", "clip.mp4")) == terminal


def test_without_pyav_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(PnenError, match=r"not installed: install pnen with the extra \[video\]"):
        process_video(Path("in.mp4"), Path("out.mp4"), np.copy)


@needs_ffmpeg
def test_two_frames_at_once_keep_their_order_and_a_failure_its_frames_number():
    source, both = Path(make("in.y4m", "-vf noise=alls=30:allf=t -frames:v 6")), threading.Barrier(2, timeout=60)

    def inverted_in_pairs(pixels):
        both.wait()
        return 255 - pixels

    def failing(pixels):
        raise PnenError("no")

    process_video(source, Path("one.y4m"), np.invert)
    assert process_video(source, Path("two.y4m"), inverted_in_pairs, at_once=2).frames == 6
    assert Path("one.y4m").read_bytes() == Path("two.y4m").read_bytes()
    refused(source, "frame 1: no", process=failing, at_once=2)


@needs_ffmpeg
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_av1_encoder_gives_root_no_real_time_threads(monkeypatch):
    policies, encode = set(), encoding.PartEncoder.encode

    def look():
        for thread in Path("/proc/self/task").iterdir():
            with suppress(ProcessLookupError):
                policies.add(os.sched_getscheduler(int(thread.name)))

    monkeypatch.setattr(encoding.PartEncoder, "encode", lambda *arguments: look() or encode(*arguments))
    source = make("in.y4m", "-frames:v 2 -pix_fmt yuv420p10le -strict -1")
    process_video(Path(source), Path("out.webm"), np.copy)
    look()
    assert b"V_AV1" in Path("out.webm").read_bytes() and os.SCHED_FIFO not in policies
