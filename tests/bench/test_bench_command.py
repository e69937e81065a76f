import json
import multiprocessing
import os
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from kernel_paths import kernel_graph
from published import saved
from tiny import lively, noise

from pnen_bench import benchmark, field, native_openvino, ncnn_peer, runner
from pnen_bench.cli import main
from pnen_bench.field import Contender, Setup
from pnen_bench.peers import export_plain, open_peer
from pnen_bench.race import Row, fastest_by_each_method
from pnen_bench.runner import Runner
from pnen_bench.split import part_of
from pnen_runtime import PnenError
from pnen_runtime.pixels.metrics import psnr
from pnen_training import save_checkpoint
from pnen_training.evaluation.authors_method import merge_patches
from pnen_training.evaluation.predictors import predictor

QUICK = ["--rounds", "1", "--threads", "1"]


@pytest.fixture(autouse=True)
def imports_once(monkeypatch):
    """Most of a contender's time in these tests would go into starting its process."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        (context := multiprocessing.get_context("forkserver")).set_forkserver_preload(
            ["torch", "pnen_bench.runner", "pnen_training.checkpoint"]
        )
        monkeypatch.setattr(runner, "multiprocessing", SimpleNamespace(get_context=lambda _: context))
    monkeypatch.setattr(runner, "SETTLE_SECONDS", 0)


def test_every_contender_computes_the_same_picture(exported, capsys, monkeypatch):
    monkeypatch.setattr(benchmark, "heat", lambda peer, *_: 1 / peer.batch)
    monkeypatch.setattr(benchmark, "measure_startup", lambda *_: None)
    assert main(["--ckpt", str(exported / "tiny.pt"), "--size", "140x100", "--json", *QUICK]) == 0
    report = json.loads(capsys.readouterr().out)
    rows, parts = report["results"], {part["name"]: part["time_share"] for part in report["split"]["parts"]}
    assert {row["kind"] for row in rows} == {"pnen", "graph", "plain", "pytorch", "filter"}
    assert min(row["psnr"] for row in rows if "cpu fp32" in row["name"]) >= 80
    assert parts.keys() - {"rest"} == {"convolution", "attention", "all"}  # the kernels' graph leaves no rest


@pytest.mark.skipif(not ncnn_peer.is_installed(), reason=ncnn_peer.INSTALL)
@pytest.mark.parametrize("damaged", [False, True])
def test_ncnn_is_timed_only_if_it_computes_the_same_picture(tmp_path, capsys, monkeypatch, damaged):
    def convert(fixed, shape, convert=ncnn_peer.convert):
        convert(fixed, shape)
        layers = fixed.with_suffix(".ncnn.param")
        layers.write_text(layers.read_text().replace("PReLU", "Sigmoid" if damaged else "PReLU"))

    monkeypatch.setattr(ncnn_peer, "convert", convert)
    for slow in ("measure_split", "measure_startup", "measure_host_work"):
        monkeypatch.setattr(benchmark, slow, lambda *_: None)
    monkeypatch.setattr(field, "cpu_has_bf16", lambda: False)
    monkeypatch.setattr(field, "_works", lambda backend: backend == "cpu")
    monkeypatch.setattr(field.platform, "machine", lambda: "aarch64")
    assert main(["--ckpt", str(saved("Compact", tmp_path)), "--size", "41x30", "--json", *QUICK]) == 0
    output = capsys.readouterr()
    report = json.loads(output.out)
    assert [row["psnr"] >= 80 for row in report["results"] if "ncnn" in row["name"]] == [True] * (not damaged)
    assert ("another picture" in output.err) == damaged and report["ratios"][0]["times"]


@pytest.mark.skipif(not ncnn_peer.is_installed() or sys.platform != "linux", reason=f"Linux, and {ncnn_peer.INSTALL}")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_converter_for_ncnn_cannot_fill_the_memory(tmp_path, monkeypatch):
    shape, graph = (1, 512, 4, 4), tmp_path / "wide.onnx"
    layer = torch.nn.Conv2d(512, 512, 3)  # 9 MB of weights, which pnnx holds several times
    torch.onnx.export(layer, (torch.zeros(shape),), graph, dynamo=False)
    ncnn_peer.convert(graph, shape)
    monkeypatch.setattr(ncnn_peer, "MEMORY_SHARE", 20e6 / os.sysconf("SC_PHYS_PAGES") / os.sysconf("SC_PAGE_SIZE"))
    with pytest.raises(PnenError, match="ran out of memory"):
        ncnn_peer.convert(graph, shape)


def test_a_u_meets_no_patches_and_no_ratio_is_given_without_openvino(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(field, "_works", lambda backend: backend == "cpu")
    monkeypatch.setattr(field.platform, "machine", lambda: "x86_64")
    save_checkpoint(lively("unet-pnb", scale=2, units=(1, 1), blocks=None), tmp_path / "u.pt", "sr", scale=2)
    assert main(["--ckpt", str(tmp_path / "u.pt"), "--size", "40x30", "--json", "--best", *QUICK]) == 0
    report = json.loads(capsys.readouterr().out)
    ours, stock = report["results"]
    assert (ours["kind"], stock["kind"]) == ("pnen", "graph") and stock["psnr"] >= 80
    assert ours["target_psnr"] == pytest.approx(stock["target_psnr"], abs=0.1)
    assert [ratio["times"] for ratio in report["ratios"]] == [None] and "OpenVINO is missing" in report["missing"]


def test_a_model_with_memory_is_timed_beside_the_stock_runtime(video, capsys, monkeypatch):
    monkeypatch.setattr(field, "_works", lambda backend: backend == "cpu")
    monkeypatch.setattr(benchmark, "ncnn_peers", lambda _: [])
    monkeypatch.setattr(benchmark, "measure_startup", lambda *_: None)
    assert main(["--ckpt", str(video.with_suffix(".pt")), "--size", "40x30", "--json", "--best", *QUICK]) == 0
    assert [row["psnr"] >= 80 for row in json.loads(capsys.readouterr().out)["results"]] == [True, True]


def test_openvino_runs_our_graph_at_a_fixed_shape(exported):
    if not native_openvino.is_installed():
        pytest.skip(f"needs {native_openvino.INSTALL}")
    image, peer = noise(70, 90, 3), Contender("peer", "graph", backend="openvino")
    with Runner(peer, Setup(exported / "tiny.pt", exported / "tiny.json", None, 1, (1, 3, 70, 90))) as opened:
        assert psnr(opened.run(image)[1], predictor(lively(), "window")(image)) >= 80


def test_best_keeps_one_of_ours_and_one_peer(exported, capsys):
    assert (
        main(["--ckpt", str(exported / "tiny.pt"), "--size", "32x24", "--attention", "global", "--best", *QUICK]) == 0
    )
    _, race, ratios, split, host, startup = capsys.readouterr().out.split("\n\n")
    _, ours, stock, peer, classical = race.splitlines()
    assert stock.startswith("our graph,") and len(ratios.splitlines()) == 3
    assert ours.startswith("pnen,") and peer.startswith(("plain export,", "PyTorch,")) and "filter itself" in classical
    assert "GFLOP/s" in split and "start to exit" in startup and "host work for a 1920×1080 frame" in host


def test_a_close_heat_is_settled_in_the_race(monkeypatch):
    heats = {"slow": 2.0, "second": 1.2, "first": 1.0}
    monkeypatch.setattr(benchmark, "heat", lambda peer, *_: heats[peer.name])
    entered, _ = benchmark._tuned([[Contender(name, "graph")] for name in heats], None, None, best_only=True)
    assert [peer.name for peer in entered] == ["first", "second"]
    raced = [("first", "graph", 1.1), ("second", "graph", 0.9), ("torch", "pytorch", 7), ("plain", "plain", 5)]
    rows = [Row(*row, *[None] * 7) for row in raced]
    assert [row.name for row in fastest_by_each_method(rows)] == ["second", "plain"]


def test_the_profile_counts_our_operators_as_convolutions():
    nodes = kernel_graph(lively("unet-pnb")).graph.node
    ours = {node.op_type for node in nodes if node.domain == "pnen"}
    counted = {operator for operator in ours if part_of(operator) == "convolution"}
    assert counted == {"EdgeChain", "Chain", "FusedConv", "Pipeline"}


@pytest.mark.parametrize(
    ("batch", "streams", "precision", "least"), [(4, 1, "fp32", 80), (1, 2, "fp32", 80), (1, 1, "fp16", 40)]
)
def test_a_peer_gives_the_authors_result_however_it_takes_its_patches(tmp_path, batch, streams, precision, least):
    model, image = lively(), noise(40, 50, 3)  # six patches leave the second batch half empty
    setup, half = Setup(tmp_path, tmp_path / "tiny.json", (32, 16), 2, (1, 3, 40, 50)), precision == "fp16"
    export_plain(model, (batch, 3, 32, 32), half, setup.plain(batch, half))
    peer = Contender("peer", "plain", precision=precision, backend="cpu", batch=batch, streams=streams)
    expected = merge_patches(partial(map, predictor(model, "global")), image, 1, 32, 16)
    assert psnr(open_peer(peer, setup, scale=1)(image), expected) >= least


def test_global_attention_too_large_for_the_peers_is_refused(exported, capsys):
    assert main(["--ckpt", str(exported / "tiny.pt"), "--attention", "global", "--size", "1920x1080"]) == 1
    assert "GB of scores" in capsys.readouterr().err


def test_a_size_below_a_patch_is_refused(capsys):
    assert main(["--preset", "small", "--size", "95x200"]) == 1
    assert "96×96" in capsys.readouterr().err


def test_a_contender_that_fails_is_named(tmp_path):
    with pytest.raises(PnenError, match=r"some peer failed: .*gone\.json"):
        Runner(Contender("some peer", "plain"), Setup(tmp_path / "gone.pt", tmp_path / "gone.json", None, 1))
