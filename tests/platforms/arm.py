"""The aarch64 build under qemu, against this machine's pixels. arm.sh installs it, and runs this file."""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from c.programs import ROOT, Programs, run
from numpy.testing import assert_allclose, assert_array_equal

from pnen_runtime import load
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image

ARM = Path(__file__).with_suffix(".sh")
SITE = ROOT / "build" / "arm" / "site"
LIBRARIES = SITE / "pnen_runtime" / "lib"
CPUS = {"cortex-a72": "neon", "neoverse-n1": "neon", "max": "neonbf16"}
MODEL, STORED = "l0-tiny", ROOT / "tests" / "formats"

every_cpu = pytest.mark.parametrize("cpu", CPUS)


class ArmPrograms(Programs):
    def __init__(self, folder, cpu):
        self.folder, self.cpu = folder, cpu

    def __call__(self, program, *arguments, stdin=b""):
        done = run(ARM, "run", self.cpu, self.folder / program, *arguments, stdin=stdin)
        assert done.stderr == b""
        return done.stdout


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The C test programs, linked as a user of the package would link them."""
    folder, flags = tmp_path_factory.mktemp("programs"), (f"-I{LIBRARIES}", f"-L{LIBRARIES}", f"-Wl,-rpath,{LIBRARIES}")
    for name in ("api", "drive"):
        run("aarch64-linux-gnu-gcc", ROOT / "tests" / "c" / f"{name}.c", "-o", folder / name, *flags, "-lpnen", "-lm")
    return folder


@pytest.fixture(scope="module")
def photo():
    return np.ascontiguousarray(read_image(PHOTO).pixels[180:225, 300:371])


def expected(photo, model=MODEL):
    with load(model, backend="cpu", precision="fp32") as engine:
        return engine(photo).astype(int)


@every_cpu
def test_bf16_is_chosen_only_where_the_cpu_has_it(built, photo, cpu):
    result = ArmPrograms(built, cpu).drive(MODEL, photo, precision="bf16", strict=True)
    if CPUS[cpu] == "neonbf16":
        assert result.file == f"{MODEL}.kernels.onnx"
        assert_allclose(result.image, expected(photo), atol=2)
    else:
        assert "need a CPU with Arm's BF16" in result.error


@every_cpu
@pytest.mark.parametrize(("setting", "model"), [("neon", MODEL), ("neon", STORED / "v1" / "pnen.json"), ("off", MODEL)])
def test_the_c_api_gives_this_machines_pixels(built, photo, monkeypatch, cpu, setting, model):
    wanted = expected(photo, model)
    monkeypatch.setenv("PNEN_KERNELS", setting)
    result = ArmPrograms(built, cpu).drive(model, photo, threads=2, strict=True)
    assert ("kernels" in result.file, result.precision) == (setting == "neon", "fp32")
    assert_allclose(result.image, wanted, atol=1)
    assert np.mean(result.image != wanted) < 0.002


@every_cpu
@pytest.mark.parametrize("case", ["bad_images_are_refused", "two_threads_share_an_engine"])
def test_a_promise_of_the_header_holds(built, monkeypatch, cpu, case):
    monkeypatch.setenv("PNEN_KERNELS", CPUS[cpu])
    assert ArmPrograms(built, cpu)("api", case, STORED / "v2" / "pnen.json") == b"held\n"


@every_cpu
def test_pnen_infer_races_at_first_and_c_follows_its_choice(built, photo, tmp_path, monkeypatch, cpu):
    wanted = expected(photo)
    monkeypatch.setenv("PNEN_CACHE", str(tmp_path))
    write_image(source := tmp_path / "in.png", photo)
    arguments = source, "-o", tmp_path / "out.png", "--engine", MODEL, "--strict"
    said = run(ARM, "python", cpu, SITE / "bin" / "pnen-infer", *arguments).stderr.decode()
    assert_allclose(read_image(tmp_path / "out.png").pixels, wanted, atol=2)
    (record,) = (tmp_path / "races").iterdir()
    times = record.read_text()
    assert len(times.splitlines()) == 2 + (CPUS[cpu] == "neonbf16")
    winner = min(times.splitlines(), key=lambda line: int(line.split()[0])).split(" ", 1)[1]
    assert re.search(r"running (.*\))", said)[1] == winner
    result = ArmPrograms(built, cpu).drive(MODEL, strict=True)
    assert f"{result.backend} {result.precision} ({result.file})" == winner
    assert [path.read_text() for path in record.parent.iterdir()] == [times]


@every_cpu
def test_the_8_bit_and_yuv_loops_give_this_machines_samples(cpu):
    script = Path(__file__).with_name("arm_loops.py")
    ours, theirs = (pickle.loads(run(*python, script).stdout) for python in ([sys.executable], [ARM, "python", cpu]))
    assert ours.keys() == theirs.keys()
    for case, samples in ours.items():
        if "yuv" in case:  # Arm fuses their multiplications and additions, which can tip a tie
            assert_allclose(theirs[case].astype(int), samples, atol=1, err_msg=case)
            assert np.mean(theirs[case] != samples) < 0.01, case
        else:
            assert_array_equal(theirs[case], samples, case)
