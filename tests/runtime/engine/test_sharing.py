"""An engine among other work: cancelling, a small picture beside a large one, and memory that is given back."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tiny import noise

from pnen_runtime import Cancelled, PnenError, load

SMALL, LARGE = noise(20, 24, 3), np.zeros((1080, 1920, 3), np.uint8)


@pytest.fixture(scope="module")
def slow():
    """LARGE is one tile of seconds."""
    with load("l0-pnen", backend="cpu", threads=1, memory=16384) as opened:
        yield opened


@pytest.mark.parametrize("how", ["event", "exception"])
def test_a_call_is_cancelled_within_its_tile_and_the_engine_stays_usable(slow, how):
    expected, cancel, steps = slow(SMALL), threading.Event(), []

    def progress(*step):
        steps.append(step)
        if len(steps) == 3 and how == "exception":
            raise LookupError
        if len(steps) == 3:
            cancel.set()

    with pytest.raises(Cancelled if how == "event" else LookupError):
        slow(LARGE, progress, cancel=cancel)
    assert steps == [(0, 1)] * 3
    assert_array_equal(slow(SMALL), expected)
    assert slow.fallback is None


def test_an_error_of_the_progress_function_is_no_failure_of_the_back_end(engine):
    def progress(done, total):
        raise PnenError("mine")

    with pytest.raises(PnenError, match=r"^mine$"):
        engine(SMALL, progress)
    assert engine.fallback is None


def in_new_process(script):
    prelude = "import os, signal, threading, time, numpy as np, pnen_runtime\n"
    done = subprocess.run([sys.executable, "-c", prelude + script], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_ends_a_call_within_its_tile_and_the_process_ends_cleanly():
    script = """
engine, out = pnen_runtime.load("l0-pnen", threads=1, memory=16384), np.ones((1080, 1920, 3), "u1")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    engine(np.zeros_like(out), out=out)
except KeyboardInterrupt:
    print("interrupted", out.all())
"""
    assert in_new_process(script) == ["interrupted", "True"]


def test_a_small_picture_passes_a_large_one_and_a_second_large_one_waits_but_can_be_cancelled(exported):
    engine, inside, leave = load(exported / "tiny.json", memory=64), threading.Event(), threading.Event()
    expected, large, cancel = engine(SMALL[:4, :4]), noise(300, 300, 3), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(engine, large, lambda *_: (inside.set(), leave.wait(60)), cancel=cancel)
        assert inside.wait(60)
        assert_array_equal(engine(SMALL[:4, :4]), expected)
        assert engine(SMALL[:4, :4], wrap=True).shape == expected.shape
        told, out = [], np.zeros_like(large)
        with pytest.raises(Cancelled):
            engine(large, lambda *step: told.append(step) or (len(told) == 3 and cancel.set()), cancel=cancel, out=out)
        engine.close()
        assert not out.any() and not first.done()
        leave.set()
        assert isinstance(first.exception(), Cancelled)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_chain_shares_one_budget_and_an_idle_engine_gives_it_back():
    script = """
def mebibytes(key):
    return int(open("/proc/self/status").read().split(key)[1].split()[0]) >> 10

engine = pnen_runtime.load("l0-tiny,l0,wmf,sd,l0-tiny", backend="cpu", threads=1, memory=256)
image, before = np.zeros((700, 1400, 3), "u1"), mebibytes("VmRSS:")
engine(image)
print(mebibytes("VmHWM:") - before)
for _ in range(600):
    if mebibytes("VmRSS:") - before < 30:
        break
    time.sleep(0.1)
print(mebibytes("VmRSS:") - before)
"""
    peak, idle = map(int, in_new_process(script))
    assert idle < 30 < peak < 256
