"""Making clips and reading them back with the ffmpeg commands, which share no code path with the product's."""

import copy
import hashlib
import json
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

needs_ffmpeg = pytest.mark.skipif(
    not (shutil.which("ffmpeg") and shutil.which("ffprobe")), reason="needs the ffmpeg and ffprobe commands"
)
_made = {}


def ffmpeg(line, env=None):
    done = subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-y", *shlex.split(line)], capture_output=True, env=env)
    assert done.returncode == 0, done.stderr.decode()
    return done


def make(path, options="", size="96x64", seconds=0.4, inputs=""):
    """A clip of moving gradients at 25 frames a second. One that needs no other file is made only once."""
    source = f"gradients=s={size}:r=25:d={seconds}:seed=1:c0=0xc04030:c1=0x3090d0:speed=0.1,format=rgb24"
    line = f"-f lavfi -i {source} {inputs} -pix_fmt yuv420p {options}"
    if (key := (line, Path(path).suffix)) in _made:
        Path(path).write_bytes(_made[key])
        return path
    ffmpeg(f"{line} '{path}'")
    if line.count("-i ") == line.count("-f lavfi") and "-attach" not in line:
        _made[key] = Path(path).read_bytes()
    return path


def once_for_each_content(function):
    """Starting ffmpeg takes longer than anything that it is asked here."""
    answers = {}

    def answer(path, *given):
        key = hashlib.sha256(Path(path).read_bytes()).digest(), Path(path).suffix, given
        if key not in answers:
            answers[key] = function(path, *given)
        return copy.deepcopy(answers[key])

    return answer


@once_for_each_content
def probe(path, options="-show_streams -show_format -show_chapters"):
    command = ["ffprobe", "-v", "error", "-of", "json", *options.split(), path]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def times(path, stream="v:0"):
    frames = probe(path, f"-select_streams {stream} -show_entries frame=best_effort_timestamp_time")["frames"]
    return [float(frame["best_effort_timestamp_time"]) for frame in frames]


@once_for_each_content
def samples(path, layout, decoder=""):
    """Every frame's samples in a row, as floats."""
    raw = ffmpeg(f"{decoder} -i '{path}' -map 0:v:0 -vsync passthrough -f rawvideo -pix_fmt {layout} -").stdout
    return np.frombuffer(raw, "<u2" if layout.endswith("le") else "u1").astype(float)
