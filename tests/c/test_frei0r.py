"""The frei0r plug-in: under the sanitizers in a host of our own, and as installed in ffmpeg and GStreamer."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from c.programs import NEWEST, run
from clips import ffmpeg, needs_ffmpeg

from pnen_runtime import load
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image
from pnen_runtime.pixels.metrics import psnr

CLOSE = 45
"""dB."""


def frame(width=64):
    return np.pad(read_image(PHOTO).pixels[100:148, 200 : 200 + width], ((0, 0), (0, 0), (0, 1)), constant_values=255)


def score(raw, expected):
    return psnr(np.frombuffer(raw, np.uint8).reshape(expected.shape)[..., :3] / 255, expected[..., :3] / 255)


def hosted(programs, *parameters):
    """Each frame's bytes, and the lines on stderr."""
    host, plugin = programs.folder / "frei0r_host", programs.folder / "pnen" / "frei0r" / "pnen.so"
    done = run(host, plugin, 37, 48, *parameters, stdin=frame(37).tobytes(), env=programs.env)
    return np.frombuffer(done.stdout, np.uint8).reshape(-1, 48, 37, 4), done.stderr.decode().splitlines()


def test_parameters_change_between_frames(programs, kinds):
    cases = [(kinds["colour"], ""), (kinds["colour"], "2.5"), (kinds["grey"], "2.5")]
    frames, said = hosted(programs, *(value for case in cases for value in case))
    assert said == []
    for result, (model, strength) in zip(frames, cases, strict=True):
        assert score(result, load(model)(frame(37), strength=float(strength or 1))) >= 70


@pytest.mark.parametrize(
    ("kind", "strength", "words"),
    [
        ("absent.json", "1", "cannot read absent.json"),
        ("sr", "1", "enlarges"),
        ("colour", "5", "from 0.25 to 4"),
        ("colour", "1,5", "must be a number"),
    ],
)
def test_a_failure_is_told_once_and_drawn_until_it_is_mended(programs, kinds, kind, strength, words):
    frames, said = hosted(programs, *[kinds.get(kind, kind), strength] * 2, kinds["colour"], "1")
    assert len(said) == 2 and words in said[0] and "2 of 3 frames were not processed" in said[1]
    assert [(result == (255, 0, 255, 255)).all(2).mean() > 0.4 for result in frames] == [True, True, False]


def test_a_fallback_is_told_once(programs, export_copy):
    said = hosted(programs, *["tiny.plan", "1"] * 2)[1]
    assert len(said) == 1 and "as a fallback: tiny.plan does not exist" in said[0]


EDITOR = """
import ctypes, os, sys
from concurrent.futures import ThreadPoolExecutor

plugin, frame, model = ctypes.CDLL(sys.argv[1]), sys.stdin.buffer.read(), ctypes.c_char_p(b"tiny.json")
plugin.f0r_construct.restype = ctypes.c_void_p

def instance():
    made = ctypes.c_void_p(plugin.f0r_construct(64, 48))
    plugin.f0r_set_param_value(made, ctypes.byref(model), 0)
    return made

def rendered(by):
    plugin.f0r_update(by, ctypes.c_double(), frame, result := ctypes.create_string_buffer(len(frame)))
    return result.raw

frames = [rendered(first := instance())]
os.remove("tiny.json")
frames += ThreadPoolExecutor(4).map(rendered, others := [instance() for _ in range(4)])
for each in (first, *others[1:]):
    plugin.f0r_destruct(each)
frames.append(rendered(others[0]))
plugin.f0r_destruct(others[0])
sys.stdout.buffer.write(b"".join([*frames, rendered(instance())]))
"""


def test_instances_share_one_engine_until_the_last_is_gone(installed, export_copy):
    """Once the export is removed, only an engine that is already open can give its pixels."""
    expected, plugin = load("tiny.json")(frame()), f"{installed['FREI0R_PATH']}/pnen.so"
    done = run(sys.executable, "-c", EDITOR, plugin, stdin=frame().tobytes(), env=installed)
    frames = np.frombuffer(done.stdout, np.uint8).reshape(7, *expected.shape)
    assert [score(each, expected) >= CLOSE for each in frames] == [True] * 6 + [False]
    assert done.stderr.count(b"\n") == 1 and b"tiny.json" in done.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment that has nothing but the folder that pnen-info prints."""
    done = subprocess.run([sys.executable, "-m", "pnen_export.cli.info", "--frei0r"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path_factory.mktemp("home")),
        "FREI0R_PATH": done.stdout.strip(),
    }


def through_ffmpeg(tmp_path, env, filters, width=64):
    (tmp_path / "in.rgba").write_bytes(frame(width).tobytes() * 2)
    return ffmpeg(f"-f rawvideo -pix_fmt rgba -s {width}x48 -i {tmp_path}/in.rgba -vf {filters} -f rawvideo -", env)


@needs_ffmpeg
def test_ffmpeg_runs_l0_with_no_parameters(installed, tmp_path):
    done, expected = through_ffmpeg(tmp_path, installed, "frei0r=pnen"), load("l0")(frame())
    assert done.stderr == b"" and score(done.stdout, np.stack([expected] * 2)) >= CLOSE > score(frame(), expected)


@needs_ffmpeg
def test_ffmpeg_passes_a_model_and_a_strength_to_cmakes_installation(prefix, exported, tmp_path):
    env = os.environ | {"FREI0R_PATH": str(prefix / "lib" / "frei0r-1"), "PNEN_ONNXRUNTIME": str(NEWEST)}
    done = through_ffmpeg(tmp_path, env, f"frei0r=pnen:{exported}/tiny.json|3")
    assert score(done.stdout, np.stack([load(exported / "tiny.json")(frame(), strength=3)] * 2)) >= CLOSE


@needs_ffmpeg
def test_ffmpeg_shows_a_failure(installed, tmp_path):
    assert b"pnen: error: nothing is neither" in through_ffmpeg(tmp_path, installed, "frei0r=pnen:nothing").stderr


@needs_ffmpeg
def test_a_width_that_ffmpeg_pads_comes_out_right_or_gets_advice_that_works(installed, tmp_path):
    done, expected = through_ffmpeg(tmp_path, installed, "frei0r=pnen", 54), load("l0")(frame(54))
    if done.stderr:
        done = through_ffmpeg(tmp_path, installed, done.stderr.decode().split("'")[1], 54)
        expected = load("l0")(np.concatenate([frame(54), np.full((48, 10, 4), (0, 0, 0, 255), np.uint8)], 1))[:, :54]
    assert done.stderr == b"" and score(done.stdout, np.stack([expected] * 2)) >= CLOSE


def test_gstreamer_passes_a_model_and_a_strength(installed, exported, tmp_path):
    inspect = shutil.which("gst-inspect-1.0")
    if not inspect or subprocess.run([inspect, "--plugin", "frei0r"], env=installed, capture_output=True).returncode:
        pytest.skip("needs GStreamer with its frei0r element")
    (tmp_path / "in.rgba").write_bytes(frame().tobytes())
    source = f"filesrc location={tmp_path}/in.rgba ! rawvideoparse width=64 height=48 format=rgba"
    line = f"{source} ! frei0r-filter-pnen model={exported}/tiny.json strength=3 ! fdsink"
    result = run("gst-launch-1.0", "-q", *line.split(), env=installed).stdout
    assert score(result, load(exported / "tiny.json")(frame(), strength=3)) >= CLOSE
