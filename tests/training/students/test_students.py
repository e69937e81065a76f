import re
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest

from pnen_training.checkpoint import read_checkpoint
from pnen_training.cli.train import main
from pnen_training.data.pairs import Pair
from pnen_training.students import sizing
from pnen_training.students.course import Comparison, Course
from pnen_training.students.pictures import load_pictures
from pnen_training.students.teacher import Teacher


def write_clip(path, frames, rate):
    with av.open(path, "w") as container:
        track = container.add_stream("ffv1", rate, width=16, height=16, pix_fmt="bgr0", gop_size=1)
        for level in range(frames):
            container.mux(track.encode(av.VideoFrame.from_ndarray(np.full((16, 16, 3), level, np.uint8), "rgb24")))
        container.mux(track.encode(None))


@pytest.mark.parametrize(("frames", "rate", "count"), [(5, 25, 5), (240, 25, 48), (240, Fraction(1, 4), 48)])
def test_frames_come_from_all_of_a_clip(tmp_path, caplog, frames, rate, count):
    write_clip(tmp_path / "a.mkv", frames, rate)
    (tmp_path / "broken.mp4").write_text("?")
    levels = [int(picture.input[0, 0, 0]) for picture in load_pictures([tmp_path], 3)]
    assert len(set(levels)) == count and levels[-1] >= 0.95 * (frames - 1) and "broken.mp4" in caplog.text


def test_a_short_run_takes_a_part_of_each_picture_first():
    pictures = [Pair(name, *[np.zeros((8, 600, 3), np.uint8)] * 2) for name in "abc"]
    teacher = Teacher("sr2")
    few, every = teacher.pairs(pictures, most=3), teacher.pairs(pictures)
    assert {pair.path for pair in few} == set("abc") and [pair.target.shape for pair in every] == [(16, 600, 3)] * 6
    assert len(teacher.pairs(pictures, seconds=0)) == 1 and teacher.keeps_plain_colour()
    teacher.engine = lambda image: image * 0.9
    assert not teacher.keeps_plain_colour()


@pytest.mark.parametrize(("faster", "reached"), [(4, 4), (30, 30), (5000, 300)])
def test_timing_corrects_the_first_guess(monkeypatch, caplog, faster, reached):
    teacher = SimpleNamespace(channels=1, scale=1, name="slow", keeps_plain_colour=lambda: False)
    monkeypatch.setattr(sizing, "_timed", speed_up := lambda student, _: 2e9 / (sizing._cost(student) + 2e6))
    student = sizing.student_for(SimpleNamespace(teacher=teacher, speed_up=lambda *_: 9), faster)
    assert speed_up(student, None) == pytest.approx(reached, rel=0.3) and not student.config.exact
    assert ("smallest U" in caplog.text) == (faster > reached)


def test_a_student_learns_resumes_and_is_compared(photos, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sizing, "BODIES", sizing.BODIES[:1])
    monkeypatch.setattr(sizing, "SIDE", 128)
    monkeypatch.setattr(sizing, "_timed", lambda *_: 10)
    flags = ["--teacher", "sr2", "--faster", "10", "--data", str(photos), "--patch", "64", "--lr", "0.01"]
    with monkeypatch.context() as once:
        once.setattr(Course, "compare", lambda self: Comparison(1, 1, 1, 1))
        assert main([*flags, "--steps", "1"]) == 0
    capsys.readouterr()
    assert main([*flags, "--steps", "60", "--resume"]) == 0
    speed_up, near, idle = re.search(r"([\d.]+) times.*\n([\d.]+) dB.* ([\d.]+) dB", capsys.readouterr().out).groups()
    checkpoint = read_checkpoint("student.pt")
    assert float(speed_up) > 0 and float(near) > float(idle) + 0.5
    assert float(near) == pytest.approx(checkpoint.history["validation_psnr"], abs=0.2)
    assert (checkpoint.model.config.scale, checkpoint.history["teacher"]) == (2, "sr2")
    assert main([*flags, "--teacher", "sr3", "--resume"]) == 1 and "student of sr3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags", ["", "--task l0 --teacher l0", "--task l0 --faster 2", "--teacher l0 --faster 2 --init l0"]
)
def test_flags_that_do_not_go_with_a_teacher_are_refused(photos, flags):
    with pytest.raises(SystemExit, match="2"):
        main(["--data", str(photos), *flags.split()])
