"""Exports whose graphs read their weights from the checkpoint, as the shipped ones do."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from tiny import contents, noise, planes

from pnen_export.cli import info
from pnen_export.cli.export import main as export
from pnen_export.package.packing import pack
from pnen_export.package.weights import with_weights
from pnen_runtime import PnenError, load
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

SAMPLE = Path(__file__).parents[2] / "formats" / "v2"
IMAGE = noise(20, 24, 3)


@pytest.fixture
def packed(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "packed"))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert export(["--from", str(SAMPLE / "pnen.json"), "-o", str(folder)]) == 0
    return folder


def test_packing_leaves_no_large_tensor_in_a_graph_and_can_be_undone(whole, tmp_path):
    manifest = pack(whole / "pnen.json", SAMPLE / "pnen.pt", tmp_path)
    for file in manifest.files() - {manifest.weights}:
        onnx.checker.check_model(path := tmp_path / file.name)
        assert max(len(x.raw_data) for x in onnx.load(path, load_external_data=False).graph.initializer) < 1024
        restored = onnx.load_from_string(with_weights(path.read_bytes(), (tmp_path / "pnen.pt").read_bytes()))
        assert restored.graph == onnx.load(whole / file.name).graph


def test_weights_that_the_checkpoint_lacks_stay_in_the_graph(exported, tmp_path):
    pack(exported / "tiny.json", exported / "tiny.pt", tmp_path)  # these are not exact in FP16
    assert np.array_equal(load(tmp_path / "tiny.json")(IMAGE), load(exported / "tiny.json")(IMAGE))


def test_stock_onnxruntime_runs_a_packed_graph_where_it_lies():
    session = onnxruntime.InferenceSession(SAMPLE / "pnen.onnx", providers=["CPUExecutionProvider"])
    expected = load(SAMPLE / "pnen.json", precision="fp32")(IMAGE)
    assert psnr(session.run(None, {"input": planes(IMAGE)})[0], planes(expected)) >= 100


def test_from_gives_graphs_that_run_alone_and_that_the_first_release_reads(whole, tmp_path):
    assert not list(whole.glob("*.pt")) and read_manifest(whole / "pnen.json").weights is None
    alone = shutil.copy(whole / "pnen.onnx", tmp_path)
    assert psnr(load(alone, strict=True)(IMAGE), load(SAMPLE / "pnen.json", precision="fp32")(IMAGE)) >= 100


def test_unpacking_in_place_keeps_the_checkpoint_and_needs_neither_torch_nor_onnx(packed):
    code = "import sys; sys.modules.update(torch=None, onnx=None); from pnen_export.cli.export import main"
    subprocess.run(
        [sys.executable, "-c", f"{code}; sys.exit(main(['--from', 'pnen.json', '--builder', 'none']))"], check=True
    )
    assert read_manifest(Path("pnen.json")).weights is None
    assert Path("pnen.pt").read_bytes() == (SAMPLE / "pnen.pt").read_bytes()


def test_a_packed_graph_needs_its_weights_but_not_its_manifest(packed):
    Path("pnen.json").unlink()
    assert load("pnen.onnx", strict=True)(IMAGE).shape == IMAGE.shape
    Path("pnen.pt").unlink()
    with pytest.raises(PnenError, match=r"pnen\.pt does not exist; the graphs keep their weights in it"):
        load("pnen.onnx")


def test_a_changed_checkpoint_is_refused_everywhere(packed, capsys):
    Path("pnen.pt").write_bytes(Path("pnen.pt").read_bytes()[::-1])
    before = contents(Path())
    with pytest.raises(PnenError, match=r"pnen\.pt is stale or damaged"):
        load("pnen.json")
    assert info.main(["pnen.json"]) == export(["--from", "pnen.json"]) == 1
    assert capsys.readouterr().err.count("pnen.pt is stale or damaged") == 2 and contents(Path()) == before
