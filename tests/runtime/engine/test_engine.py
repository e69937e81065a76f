"""What the engine makes of an export's description, and of a machine that is short of memory."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stand_ins import engine_of
from tiny import noise

from pnen_runtime import PnenError, libpnen, load
from pnen_runtime.errors import NoExport
from pnen_runtime.exports.finding import open_export
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.spec import ModelSpec


def described(**fields):
    manifest = read_manifest(path := Path("tiny.json"))
    path.write_text(replace(manifest, model=replace(manifest.model, **fields)).to_json())
    return path


def tiles(engine, image):
    totals = []
    engine(image, lambda done, total: totals.append(total))
    return totals[-1]


def test_a_wrong_scale_is_named(export_copy):
    with pytest.raises(PnenError, match="turns 5×4 pixels into 5×4, but its export says scale 2"):
        load(described(scale=2), backend="cpu")(noise(4, 5, 3))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
@pytest.mark.parametrize("name", ["tiny.json", "tiny.fused.onnx"])
def test_the_folder_of_an_export_need_not_be_named_in_utf8(engine, exported, tmp_path, name):
    folder, image = shutil.copytree(exported, tmp_path / os.fsdecode(b"caf\xe9")), noise(4, 5, 3)
    assert np.allclose(load(folder / name, backend="cpu", strict=True)(image), engine(image), atol=0.02)


def test_weights_are_told_from_a_damaged_export(tmp_path):
    (tmp_path / "a.pth").touch()
    with pytest.raises(NoExport, match="export it first: pnen-export --ckpt"):
        open_export(tmp_path / "a.pth")


def test_a_model_that_reads_the_whole_image_says_once_that_it_was_tiled(export_copy, caplog):
    engine = load(described(tiling="faded"), backend="cpu", memory=1)
    caplog.clear()
    assert tiles(engine, noise(8, 8)) == 1 and not caplog.messages
    assert tiles(engine, noise(2, 2000)) > 1 and tiles(engine, noise(2000, 2)) > 1
    assert len(caplog.messages) == 1 and "--memory" in caplog.text


def test_a_model_that_cannot_be_tiled_runs_whole_or_says_why_not(export_copy):
    assert tiles(load(described(tiling="never"), backend="cpu", memory=1), noise(2, 2000)) == 1
    with pytest.raises(PnenError, match="cannot be tiled, and takes 999 pixels a side"):
        load(described(max_side=999), backend="cpu")(noise(2, 2000))


@pytest.mark.parametrize(("memory", "whole"), [(None, True), (1024, False)])
def test_a_model_whose_tiles_would_differ_runs_whole_unless_a_budget_was_given(tmp_path, caplog, memory, whole):
    spec = ModelSpec("pairs", 1, 1, "none", 1, 4, tiling="faded")
    engine = engine_of(np.copy, spec, tmp_path, bytes_per_pixel=1 << 20, memory=memory)
    if libpnen.available_memory() < 2400 << 20:
        pytest.skip("needs 2.4 GB of free memory")
    assert (tiles(engine, noise(33, 33)) == 1) == whole == (not caplog.messages)
    assert tiles(engine, noise(2000, 2000)) > 1 and "may differ" in caplog.text


def test_a_graph_of_one_oblong_size_takes_that_whole(tmp_path):
    spec = ModelSpec("pairs", 1, 1, "none", 1, 4, max_side=64, max_size=(64, 96))
    engine = engine_of(np.copy, spec, tmp_path)
    assert [tiles(engine, noise(*size)) for size in ((64, 96), (64, 97), (96, 64))] == [1, 2, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_smaller_tiles_get_the_memory_that_larger_ones_took():
    script = """
import resource, numpy, pnen_runtime
engine, image = pnen_runtime.load("l0-tiny", backend="cpu", threads=1, strict=True), numpy.zeros((2000, 2500, 3), "u1")
engine(image[:8, :8])
limit = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (100 << 20)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(engine(image).shape)
"""
    one_heap = os.environ | {"MALLOC_ARENA_MAX": "1"}  # by chance, glibc may set 64 MiB of addresses aside for a thread
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=one_heap)
    assert done.stdout == "(2000, 2500, 3)\n" and "ran out of memory" in done.stderr, done.stderr
