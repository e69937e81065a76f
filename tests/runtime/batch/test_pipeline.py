import errno
import io
import os
import sys
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
from file_models import models_of

from pnen_runtime import PnenError
from pnen_runtime.batch import pipeline
from pnen_runtime.batch.jobs import Job, Settings
from pnen_runtime.batch.pipeline import run_jobs
from pnen_runtime.batch.progress import ProgressBar
from pnen_runtime.images import formats, read_image, write_image
from pnen_runtime.images.reading import open_image

PATIENCE = 20


class Negative:
    """Stands in for an engine, and calls `during` with the number of each call."""

    def __init__(self, during=lambda call: None):
        self.during, self.calls = during, 0

    def __call__(self, image):
        self.calls += 1
        self.during(self.calls)
        return 255 - image


def run(sources, engine, **options):
    return list(run_jobs([Job(source, "out" / source) for source in sources], models_of(engine), **options))


def no_engine(scale=1):
    (models := models_of(None, scale)).engine = lambda first: pytest.fail("the engine was loaded")
    return models


def test_bad_files_fail_alone_and_outcomes_keep_their_order(images):
    def fail_second(call):
        if call == 2:
            raise ValueError("got NaN")

    sources = images("a.png", "b.png", "c.png", "d.png")
    sources[1].write_text("text")
    outcomes = run(sources, Negative(fail_second))
    assert [outcome.status for outcome in outcomes] == ["done", "failed", "failed", "done"]
    assert outcomes[2].error == "c.png: got NaN"
    assert {path.name: read_image(path).pixels.max() for path in Path("out").iterdir()} == {"a.png": 215, "d.png": 215}


@pytest.mark.parametrize("step", ["open_image", "process_picture", "save"])
def test_an_error_that_nobody_foresaw_fails_one_file_alone(images, monkeypatch, step):
    calls, original = iter([True]), getattr(pipeline, step)

    def failing_once(*arguments, **options):
        return {}["surprise"] if next(calls, False) else original(*arguments, **options)

    monkeypatch.setattr(pipeline, step, failing_once)
    first, second = run(images("a.png", "b.png"), Negative())
    assert (first.error, second.status) == ("a.png: unexpected KeyError: 'surprise'", "done")


def test_reading_and_writing_go_on_while_the_engine_works(images, monkeypatch):
    working, read, saved = threading.Event(), threading.Event(), threading.Event()

    def slow_read(path, **options):
        if path.name == "c.png" and working.wait(PATIENCE):
            read.set()
        return open_image(path, **options)

    def slow_save(*arguments):
        if working.wait(PATIENCE):
            saved.set()
        return ()

    def during(call):
        if call == 2:
            working.set()
            assert read.wait(PATIENCE) and saved.wait(PATIENCE)

    monkeypatch.setattr(pipeline, "open_image", slow_read)
    monkeypatch.setattr(pipeline, "save", slow_save)
    assert [each.status for each in run(images("a.png", "b.png", "c.png"), Negative(during))] == ["done"] * 3


@pytest.mark.parametrize(("large", "most"), [(False, 3), (True, 1)])
def test_pictures_do_not_pile_up_and_large_ones_go_alone(images, monkeypatch, large, most):
    pictures, counts = weakref.WeakSet(), []

    def tracked_read(path, **options):
        pictures.add(picture := open_image(path, **options))
        return picture

    monkeypatch.setattr(pipeline, "open_image", tracked_read)
    if large:
        monkeypatch.setattr(pipeline, "OVERLAP_BYTES", 10)
    run(images(*(f"{n}.png" for n in range(20))), Negative(lambda call: counts.append(len(pictures))))
    assert len(counts) == 20 and max(counts) <= most


def test_an_image_too_large_to_read_ahead_is_read_in_its_turn(images, monkeypatch):
    monkeypatch.setattr(pipeline, "READ_AHEAD_PIXELS", 10)
    assert [outcome.status for outcome in run(images("a.png", "b.png"), Negative())] == ["done", "done"]


def test_ctrl_c_leaves_only_whole_pictures(images):
    def interrupt(call):
        if call == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(images("a.png", "b.png", "c.png"), Negative(interrupt))
    assert [(path.name, read_image(path).size) for path in Path("out").iterdir()] == [("a.png", (6, 4))]


def test_a_full_disk_stops_the_run_and_keeps_the_old_output(images, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sources, (old,) = images(*(f"{n}.png" for n in range(6))), images("out/0.png")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PnenError, match="the disk is full"):
        run(sources, Negative())
    assert list(Path("out").iterdir()) == [old]
    assert read_image(old).pixels.max() == 40


def test_an_output_that_cannot_be_written_fails_before_the_engine_loads(images):
    (source,) = images("a.png")
    write_image("wide.png", np.zeros((1, 20_000), np.uint8))
    os.mkfifo("pipe.png")
    jobs = [Job(source, source / "b.png"), Job(source, Path("pipe.png")), Job(Path("wide.png"), None, formats.WEBP)]
    causes = ["is not a folder", "not a plain file", "16383 pixels a side"]
    assert all(cause in outcome.error for cause, outcome in zip(causes, run_jobs(jobs, no_engine()), strict=True))


def test_two_names_for_one_output_file_do_not_replace_each_other(images):
    first, second, _ = images("a.png", "b.png", "out/other.png")
    Path("alias").symlink_to("out")
    outcomes = list(run_jobs([Job(first, Path("out/x.png")), Job(second, Path("alias/x.png"))], models_of(Negative())))
    assert "would replace another result" in outcomes[1].error


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_counts_files_and_tiles_on_a_terminal_only(images, monkeypatch, terminal):
    screen, jobs = io.StringIO(), [Job(source, None) for source in images("a.png", "b.png")]
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    bar = ProgressBar(jobs)
    bar(jobs[1], 2, 4)
    with bar.hidden():  # which draws it anew
        pass
    bar.close()
    assert ("75%" in screen.getvalue() and "file 2/2, tile 3/4" in screen.getvalue()) if terminal else not screen.tell()


@pytest.mark.parametrize(("scale", "width", "side"), [(4, None, 20_000), (1, 40_000, 2)])
def test_a_result_past_the_limit_is_refused_before_any_work(tmp_path, scale, width, side):
    (source := tmp_path / "a.pgm").write_bytes(b"P5 %d %d 255 four" % (side, side))
    (outcome,) = run_jobs([Job(source, tmp_path / "b.png")], no_engine(scale), Settings(width=width))
    assert "1,000,000,000 pixels" in outcome.error and "--max-pixels" in outcome.error
