"""OpenVINO's own package as a back end: gated, ordered by measurement, and used unasked only then."""

import multiprocessing
import os
import threading
from importlib.util import find_spec

import pytest
import torch
from own_networks import conv
from tiny import noise
from torch import nn

from pnen_export import export
from pnen_export.checking import ordering
from pnen_export.routes.layered import LayeredRoute
from pnen_runtime import Cancelled, load, openvino_package
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.hardware import cpu_name
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.skipif(not find_spec("openvino"), reason="pip install --no-deps openvino")
IMAGE = noise(21, 30, 3)


@pytest.fixture(scope="module")
def first_on_openvino(hidden_packages, tmp_path_factory):
    """An export on a machine where the race finds OpenVINO the fastest."""
    real = ordering.race

    def race(*arguments):
        return {variant: 1 + (variant.backend != "openvino") for variant in real(*arguments)}

    torch.manual_seed(0)
    hidden_packages.remove("openvino")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "race", race)
        patch.setattr(LayeredRoute, "known_fastest", False)
        module = nn.Sequential(conv(3, 16), nn.ReLU(), conv(16, 16), nn.ReLU(), conv(16, 3))
        path = export(module, tmp_path_factory.mktemp("openvino") / "a", builder="none")
    yield path
    hidden_packages.add("openvino")


def test_it_is_gated_and_runs_unasked_where_it_won(first_on_openvino):
    (variant,) = (v for v in read_manifest(first_on_openvino).variants if str(v).startswith("openvino fp32"))
    engine, usual = (load(first_on_openvino, backend=x, precision="fp32", strict=True) for x in ("auto", "cpu"))
    assert variant.check.status == "passed" and engine.backend == "openvino"
    assert min(psnr(engine(image), usual(image)) for image in (IMAGE, IMAGE[:1, :7], IMAGE)) >= 80


@pytest.mark.skipif("Intel" in cpu_name(), reason="the plugin serves this CPU")
def test_where_it_was_not_measured_it_runs_only_by_name(first_on_openvino):
    path = first_on_openvino.with_name("unmeasured.json")
    path.write_text(first_on_openvino.read_text().replace('"passed"', '"not validated"'))
    assert [load(path, backend=name, strict=True).backend for name in ("auto", "openvino")] == ["cpu", "openvino"]


@pytest.mark.parametrize(("agreement", "expected"), [(50, "any fixed any fixed"), (999, "any fixed any")])
def test_a_size_that_goes_on_is_compiled_for_if_that_gives_the_same(
    first_on_openvino, monkeypatch, agreement, expected
):
    kinds, real = [], openvino_package.compiled
    monkeypatch.setattr(openvino_package, "compiled", lambda *x: kinds.append("fixed" if x[3:] else "any") or real(*x))
    monkeypatch.setattr(openvino_package, "AGREEMENT_DB", agreement)
    with openvino_package.as_in_a_long_job():
        engine, usual = (load(first_on_openvino, backend=x, precision="fp32", strict=True) for x in ("auto", "cpu"))
    assert min(psnr(engine(image), usual(image)) for image in (IMAGE, 1 - IMAGE, IMAGE[:9], 1 - IMAGE[:9])) >= 80
    assert kinds == expected.split()


def test_a_run_can_be_cancelled_and_the_engine_used_again(first_on_openvino, monkeypatch):
    engine, cancel, heed = load(first_on_openvino), threading.Event(), openvino_package.heed_cancelling
    before = engine(IMAGE)
    with monkeypatch.context() as patch, pytest.raises(Cancelled):
        patch.setattr(openvino_package, "PATIENCE_MS", 0)
        patch.setattr(openvino_package, "heed_cancelling", lambda: (cancel.set(), heed(), pytest.fail("it went on")))
        engine(noise(900, 900, 3), cancel=cancel)
    assert psnr(engine(IMAGE), before) >= 100 and engine.fallback is None


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_goes_on_without_it(first_on_openvino):
    engine = load(first_on_openvino, precision="fp32")
    expected = engine(IMAGE)

    def child():
        result = engine(IMAGE)
        engine.close()
        os._exit(psnr(result, expected) < 80)

    (process := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
    process.join(120)
    assert process.exitcode == 0
