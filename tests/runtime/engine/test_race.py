"""On an untimed CPU, the kernels race against the stock graph, and the result is kept."""

import platform
from types import SimpleNamespace

import onnx
import pytest

from pnen_runtime import load
from pnen_runtime.exports.manifest import File, Manifest, Variant
from pnen_runtime.exports.spec import ModelSpec
from pnen_runtime.hardware import cpu_has

pytestmark = pytest.mark.skipif(not cpu_has("avx2", "asimd"), reason="this CPU has no kernels to race")


def rigged(folder, **steps):
    """An export of a `kernels` and a `stock` graph. Their steps make one so much slower that noise cannot matter."""
    variants = []
    for name, count in steps.items():
        body = " ".join(f"x{i + 1} = Sin(x{i})" for i in range(count))
        text = (
            f"g (float[1,1,H,W] input) => (float[1,1,H,W] output) {{ x0 = Abs(input) {body} output = Abs(x{count}) }}"
        )
        model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {text}')
        onnx.save(model, path := folder / f"{name}.onnx")
        variants.append(Variant("cpu", "fp32", File.of(path), 4, kernels=name == "kernels"))
    manifest = Manifest(ModelSpec("pairs", 1, 1, "none", 4, 4), variants[-1].graph, tuple(variants))
    (folder / "rigged.json").write_text(manifest.to_json())
    return folder / "rigged.json"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """With an empty cache, on a CPU that counts as untimed."""

    def choice(model, **options):
        with load(model, **options) as engine:
            return repr(engine).partition(" on cpu ")[2][:-1], engine.fallback

    monkeypatch.setenv("PNEN_KERNELS", "race")
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path / "cache"))
    return SimpleNamespace(set=monkeypatch.setenv, choice=choice, stored=lambda: list(tmp_path.glob("cache/races/*")))


@pytest.mark.parametrize(("winner", "kernels", "stock"), [("kernels", 0, 100), ("stock", 100, 0)])
def test_the_faster_runs_and_that_is_no_fallback(machine, tmp_path, winner, kernels, stock):
    model = rigged(tmp_path, kernels=kernels, stock=stock)
    assert machine.choice(model, strict=True) == (f"fp32 ({winner}.onnx)", None)


def test_the_recorded_times_are_followed(machine, exported):
    machine.choice(model := exported / "tiny.json", backend="cpu")
    (file,) = machine.stored()
    names = [line.split(" ", 2)[2] for line in file.read_text().splitlines()]
    assert names[-2:] == ["fp32 (tiny.kernels.onnx)", "fp32 (tiny.fused.onnx)"]
    for winner in names:
        file.write_text(times := "".join(f"{9 if name == winner else 10} cpu {name}\n" for name in names))
        assert machine.choice(model, backend="cpu") == (winner, None)
        assert [path.read_text() for path in machine.stored()] == [times]


@pytest.mark.parametrize("damage", [b"", b"1 a\n", b"1 a\n2", b"1 a\nb\n", b"1 a\n2 b\n3 c\n", b"\xff\0\n\n"])
def test_a_damaged_record_is_raced_again(machine, tmp_path, damage):
    model = rigged(tmp_path, kernels=100, stock=0)
    machine.choice(model)
    machine.stored()[0].write_bytes(damage)
    assert machine.choice(model) == ("fp32 (stock.onnx)", None)


def test_the_order_stands_where_the_result_cannot_be_kept(machine, tmp_path):
    model = rigged(tmp_path, kernels=100, stock=0)
    machine.set("PNEN_CACHE", str(model / "cache"))
    assert machine.choice(model) == ("fp32 (kernels.onnx)", None)


def test_the_loser_is_still_there_to_fall_back_on(machine, tmp_path):
    machine.choice(model := rigged(tmp_path, kernels=100, stock=0))
    (tmp_path / "stock.onnx").unlink()
    assert machine.choice(model) == ("fp32 (kernels.onnx)", "stock.onnx does not exist")


def test_a_contender_that_does_not_load_is_reported_as_usual(machine, tmp_path):
    model = rigged(tmp_path, kernels=0, stock=100)
    (tmp_path / "kernels.onnx").unlink()
    assert machine.choice(model) == ("fp32 (stock.onnx)", "kernels.onnx does not exist")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only Intel's and AMD's CPUs have been timed")
def test_a_timed_cpu_does_not_race(machine, tmp_path):
    machine.set("PNEN_KERNELS", "auto")
    assert machine.choice(rigged(tmp_path, kernels=100, stock=0)) == ("fp32 (kernels.onnx)", None)
    assert not machine.stored()
