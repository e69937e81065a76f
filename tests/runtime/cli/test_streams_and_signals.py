import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from clips import make, needs_ffmpeg, samples, times
from numpy.testing import assert_array_equal

from pnen_runtime.cli.console import expand_wildcards
from pnen_runtime.cli.infer import main
from pnen_runtime.images import decode_image, read_image

FRAME = b"FRAME\n" + bytes([100]) * (32 * 32 * 3 // 2)
Y4M = b"YUV4MPEG2 W32 H32 F25:1 Ip A1:1 C420jpeg\n"


class Trickle(io.RawIOBase):
    """Takes a few bytes at a time, as a pipe may, and fails once it has `room` of them."""

    def __init__(self, room=10**9):
        self.taken, self.room = b"", room

    def writable(self):
        return True

    def write(self, data):
        if len(self.taken) >= self.room:
            raise BrokenPipeError(32, "Broken pipe")
        self.taken += bytes(data[:50])
        return len(data[:50])


def piped(monkeypatch, arguments, given=b"", room=10**9):
    """The status, and what an unbuffered stdout got."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
        patch.setattr(sys, "stdout", io.TextIOWrapper(raw := Trickle(room), write_through=True))
        return main(arguments), raw.taken


def test_an_unbuffered_stdout_gets_all_of_a_picture_or_the_run_fails(engine, monkeypatch, capsys):
    status, data = piped(monkeypatch, [*engine, "a.png", "-o", "-"])
    assert status == 0
    assert_array_equal(decode_image(io.BytesIO(data), "stdout").pixels, ~read_image("a.png").pixels)
    assert piped(monkeypatch, [*engine, "a.png", "--json"])[1].rstrip().endswith(b'"left_out": []}')
    assert piped(monkeypatch, [*engine, "a.png", "-o", "-"], room=100)[0] == 1
    assert "cannot write to standard output: Broken pipe" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("closed", "arguments", "status"),
    [("stdout", "a.png", 0), ("stdout", "a.png -o -", 1), ("stdin", "- -o b.png", 1), ("stderr", "a.png", 0)],
)
def test_a_closed_stream_fails_only_what_needs_it(engine, monkeypatch, capsys, closed, arguments, status):
    with monkeypatch.context() as patch:
        patch.setattr(sys, closed, None)
        assert main([*engine, *arguments.split()]) == status
    out, err = capsys.readouterr()
    assert ("is closed" in err) == bool(status) and "pnen-infer" not in out


@needs_ffmpeg
def test_y4m_goes_through_pipes(engine, monkeypatch, capsys):
    pytest.importorskip("av")
    status, data = piped(monkeypatch, [*engine, "-"], Y4M + FRAME * 3)
    Path("b.y4m").write_bytes(data)
    assert status == 0 and data.startswith(Y4M) and len(data) == len(Y4M + FRAME * 3)
    assert np.abs(samples("b.y4m", "rgb24").reshape(-1, 3) - (202, 123, 213)).max() <= 2
    assert piped(monkeypatch, [*engine, "-", "-o", "b.mp4"], Y4M + FRAME * 3)[0] == 0 and len(times("b.mp4")) == 3
    assert piped(monkeypatch, [*engine, make("c.mkv", size="32x32"), "-o", "-"])[1].count(b"FRAME\n") == 10
    for given, cause in ((Y4M + FRAME + FRAME[:99], "cut short"), (Path("c.mkv").read_bytes(), "must be Y4M")):
        assert piped(monkeypatch, [*engine, "-", "-o", "d.mp4"], given)[0] == 1
        assert cause in capsys.readouterr().err and not Path("d.mp4").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="sends Unix signals")
@pytest.mark.parametrize(("name", "stalled"), [("SIGTERM", True), ("SIGHUP", False)])
def test_a_signal_to_stop_leaves_no_partial_file_even_if_the_input_has_stalled(engine, name, stalled):
    pytest.importorskip("av")
    code = f"import signal, sys, pnen_runtime.cli.infer as i; signal.signal(signal.{name}, signal.SIG_DFL); "
    code += "i._SECONDS_TO_STOP = 0.2; " * stalled + "sys.exit(i.main())"
    command, number = [sys.executable, "-c", code, *engine, "-", "-o", "b.mp4"], getattr(signal, name)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), Y4M + FRAME * 30)
        while not list(Path().glob(".*.partial")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
        if not stalled:
            process.stdin.close()
        assert process.wait(60) == 128 + number and b"Traceback" not in process.stderr.read()
    assert [path.name for path in Path().iterdir()] == ["a.png"]


def test_wildcards_are_expanded_for_shells_that_do_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b.png", "a.png", "a[1].jpg", "a1.jpg", ".c.png"):
        Path(name).touch()
    words = ["*.png", "a[1].*", "*.gif", "--output=*", "-"]
    assert expand_wildcards(words) == ["a.png", "b.png", "a[1].jpg", "*.gif", "--output=*", "-"]
