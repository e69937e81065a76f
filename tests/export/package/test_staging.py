"""No export replaces a file that is someone else's."""

from pathlib import Path

import pytest
from own_networks import conv, write_onnx
from tiny import noise

import pnen_export
import pnen_runtime
from pnen_export.cli.export import main
from pnen_runtime.exports.manifest import read_manifest

pytestmark = pytest.mark.usefixtures("elsewhere")


def test_foreign_graphs_under_each_name_stay_and_the_export_steps_aside():
    theirs = dict.fromkeys(("m.onnx", "m.pnen.onnx", "m.kernels.onnx"), write_onnx(conv(3, 3), "m.onnx").read_bytes())
    theirs["m.frames.onnx"] = b"notes"
    for name, content in theirs.items():
        Path(name).write_bytes(content)
    for _ in range(2):
        manifest = read_manifest(pnen_export.export("m.onnx", builder="none", frames="8x8"))
        assert manifest.portable.name == "m.pnen.pnen.onnx"
    assert {name: Path(name).read_bytes() for name in theirs} == theirs
    assert pnen_runtime.load("m.json", strict=True)(noise(3, 4, 3)).shape == (3, 4, 3)


def test_an_export_is_not_copied_over_a_foreign_graph(exported, capsys):
    before = write_onnx(conv(3, 3), "tiny.fused.onnx").read_bytes()
    assert main(["--from", str(exported / "tiny.json"), "-o", "."]) == 1
    assert "tiny.fused.onnx is no part of an export" in capsys.readouterr().err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
