"""`pnen-info --check`"""

import json
import subprocess
import sys

import numpy as np
import pytest
from stand_ins import Machine

from pnen_export.cli.info import main
from pnen_runtime import PnenError, checkup, hosting


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(checkup, "SECONDS", 0.01)


def test_a_model_is_scored_and_timed_without_torch():
    code = "import sys; sys.modules['torch'] = None; from pnen_export.cli.info import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", code, "--check", "--json", "l0-tiny"], capture_output=True, check=True)
    report = json.loads(done.stdout)
    assert report["passed"] and report["backends"]["cpu"]["works"]
    (row,) = (row for row in report["results"] if (row["backend"], row["precision"]) == ("cpu", "fp32"))
    assert row["psnr"] >= row["min_psnr"] == 80 and row["frames_per_second"] > 0


def fails(batch):
    raise PnenError("the driver fell over")


@pytest.mark.parametrize(("behaviour", "words"), [(np.copy, "below its gate"), (fails, "the driver fell over")])
def test_a_variant_that_is_wrong_or_fails_gives_status_1(monkeypatch, capsys, behaviour, words):
    Machine(monkeypatch, "cuda fp16").behaviour["cuda fp16"] = behaviour
    monkeypatch.setattr(hosting, "STAND_INS", {"cuda": hosting.STAND_INS["cuda"]})
    monkeypatch.setattr(checkup, "probe", lambda backend: "a stand-in")
    assert main(["--check", "l0-tiny"]) == 1
    said = capsys.readouterr()
    assert words in said.out and "l0-tiny fails on cuda fp16" in said.err and "on cpu" not in said.err


def test_a_back_end_that_is_installed_and_broken_gives_status_1(monkeypatch, capsys):
    monkeypatch.setattr(checkup, "probe", lambda backend: "fine" if backend == "cpu" else fails(None))
    assert main(["--check", "l0-tiny"]) == 1
    assert "cuda does not start: the driver fell over" in capsys.readouterr().err


def test_a_back_end_that_runs_no_variant_has_not_passed(monkeypatch):
    Machine(monkeypatch)
    monkeypatch.setattr(hosting, "STAND_INS", {"cuda": hosting.STAND_INS["cuda"]})
    findings = list(checkup.check_model("l0-tiny", ["cuda"]))
    assert findings and all("not here" in found.error and not found.passed for found in findings)
