"""The cache can never change a result or stop a run."""

import logging
from pathlib import Path

import numpy as np
import pytest

import pnen_runtime
from pnen_runtime import converting
from pnen_runtime.converting import as_export

GREY = np.full((4, 4, 3), 0.5, np.float32)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def exports(monkeypatch):
    """Those that were made. The exporter runs in this process, which saves starting PyTorch for each."""
    made, main = [], pytest.importorskip("pnen_export.cli.export").main

    def export(path, folder, flags):
        made.append(path)
        assert main(["--ckpt", str(path), "-o", str(folder), *flags]) == 0
        return []

    monkeypatch.setattr(converting, "_export", export)
    return made


def write(gain, path="m.onnx"):
    """A graph that scales the picture, by a number that one of its nodes keeps in another file."""
    onnx = pytest.importorskip("onnx")
    pytest.importorskip("torch")
    helper, value = onnx.helper, onnx.numpy_helper.from_array(np.float32([gain]), "gain")
    nodes = [helper.make_node("Constant", [], ["gain"], value=value), helper.make_node("Mul", ["x", "gain"], ["y"])]
    ends = ([helper.make_tensor_value_info(name, 1, [1, 3, "h", "w"])] for name in "xy")
    model = helper.make_model(helper.make_graph(nodes, "g", *ends), opset_imports=[helper.make_opsetid("", 17)])
    Path("w.bin").unlink(missing_ok=True)
    onnx.save(model, path, save_as_external_data=True, location="w.bin", size_threshold=0, convert_attribute=True)


def result():
    return float(pnen_runtime.load(as_export("m.onnx"), precision="fp32", strict=True)(GREY).mean())


def test_weights_beside_a_graph_are_part_of_what_it_is(exports):
    write(0.9)
    graph = Path("m.onnx").read_bytes()
    assert result() == result() == pytest.approx(0.45) and len(exports) == 1
    write(0.8)
    assert Path("m.onnx").read_bytes() == graph and result() == pytest.approx(0.4)


def test_an_export_beside_the_file_serves_until_the_weights_change(exports):
    write(0.9)
    pytest.importorskip("pnen_export").export("m.onnx", builder="none")
    assert as_export("m.onnx") == "m.json"
    write(0.8)
    assert result() == pytest.approx(0.4)


def test_a_damaged_entry_is_made_again(cache, exports):
    write(0.9)
    manifest = Path(as_export("m.onnx"))
    graph, text = manifest.with_suffix(".kernels.onnx"), manifest.read_text()
    damages = [
        lambda: manifest.write_text(text[:99]),
        lambda: manifest.write_text(text.replace('"scale": 1', '"scale": 2')),
        lambda: graph.write_bytes(graph.read_bytes()[:-9]),
        graph.unlink,
    ]
    for count, damage in enumerate(damages, 2):
        damage()
        assert result() == pytest.approx(0.45) and len(exports) == count


def test_a_cache_that_cannot_be_written_only_costs_time(cache, exports):
    write(0.9)
    cache.write_text("a file is in the way")
    assert result() == pytest.approx(0.45)


def test_a_range_that_was_found_is_said_at_every_run(exports, caplog):
    write(255)
    as_export("m.onnx")
    caplog.clear()
    with caplog.at_level(logging.WARNING, "pnen"):
        assert result() == pytest.approx(0.5)
    assert "--output-range 0 255" in caplog.text and len(exports) == 1


def test_one_export_serves_every_value_of_a_setting_but_not_another_output(exports):
    networks, torch = pytest.importorskip("own_networks"), pytest.importorskip("torch")
    networks.write_onnx(
        networks.Function(lambda x, gain: (x * gain, 1 - x * gain)), "m.onnx", more={"g": torch.ones(1)}
    )
    first, same, other = (as_export("m.onnx", {"g": gain}, take) for gain, take in ((0.9, "0"), (0.8, "0"), (0.9, "1")))
    assert first == same != other and len(exports) == 2
    assert pnen_runtime.load(other, precision="fp32")(GREY).mean() == pytest.approx(0.55)
