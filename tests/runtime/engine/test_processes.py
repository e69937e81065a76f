import pickle
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal
from tiny import noise

from pnen_runtime import PnenError, load

PRELUDE = """
import multiprocessing, os, signal, sys, threading
import numpy as np
from pnen_runtime import PnenError, load

image = np.random.default_rng(0).random((20, 30, 3))

def in_a_fork(work):
    if not os.fork():
        signal.alarm(100)
        work()
        sys.exit()
    assert os.wait()[1] == 0
"""


def run(folder, script):
    """In a process of its own, which has to end too."""
    (folder / "script.py").write_text(PRELUDE + script)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_fork_can_run_close_drop_or_ignore_an_engine(export_copy):
    script = """
engine = load("tiny.json", threads=2)
expected = engine(image)
os.chdir("/")
in_a_fork(lambda: print((engine(image) == expected).all(), engine.fallback))
in_a_fork(engine.close)
in_a_fork(lambda: globals().pop("engine"))
in_a_fork(lambda: None)

inside, leave = threading.Event(), threading.Event()
threading.Thread(target=engine, args=(image, lambda *_: (inside.set(), leave.wait())), daemon=True).start()
inside.wait()
in_a_fork(lambda: print((engine(image) == expected).all(), "during a call"))
leave.set()
engine.close()
"""
    assert run(export_copy, script) == ["True None", "True during a call"]


def test_a_pool_maps_an_engine_whether_forked_or_spawned(export_copy):
    script = """
if __name__ == "__main__":
    engine = load("tiny.json", threads=2)
    expected = engine(image)
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(2) as pool:
            print(all((result == expected).all() for result in pool.map(engine, [image] * 3)))
"""
    assert run(export_copy, script) == ["True", "True"]


def test_a_pickled_engine_keeps_its_choices_and_has_a_life_of_its_own(export_copy):
    with load("tiny.json", precision="fp16") as engine:
        copy, expected = pickle.loads(pickle.dumps(engine)), engine(noise(9, 9))
    assert_array_equal(copy(noise(9, 9)), expected)
    assert copy.precision == "fp16"
    with pytest.raises(PnenError, match="closed"):
        pickle.loads(pickle.dumps(engine))(noise(9, 9))


def test_files_that_went_away_fail_the_call_and_not_the_unpickling(export_copy):
    """A pool never hears of an error while a worker unpickles its task."""
    pickled = pickle.dumps(load("tiny.json"))
    for graph in export_copy.glob("*.onnx"):
        graph.unlink()
    engine = pickle.loads(pickled)
    with pytest.raises(PnenError, match="cannot run tiny"):
        engine(noise(2, 2))
