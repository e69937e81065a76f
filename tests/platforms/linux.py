"""The manylinux x86-64 wheel, which linux.sh has installed in the environment that runs these tests."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
from c.programs import ROOT, run
from platforms.pictures import assert_same_but_for_rounding, photo

from pnen_runtime import load, native
from pnen_runtime.images import read_image, write_image

BIN = Path(sys.executable).parent
SYSROOT = ROOT / "build" / "sysroots" / "x86_64-conda-linux-gnu" / "sysroot"


def stock(monkeypatch, image):
    """The pixels of onnxruntime's own operators."""
    monkeypatch.setenv("PNEN_KERNELS", "off")
    return load("l0", backend="cpu", precision="fp32")(image)


def test_the_commands_have_the_kernels_with_no_compiler_in_sight(tmp_path, monkeypatch):
    assert native.FOLDER.is_relative_to(BIN.parent)
    assert re.search(rb"cpu kernels, fp32 +yes", run(BIN / "pnen-info", env={}).stdout)
    write_image(source := tmp_path / "in.png", photo())
    choice = ("--engine", native.FOLDER.parent / "models" / "l0" / "l0.kernels.onnx", "--precision", "fp32", "--strict")
    run(BIN / "pnen-infer", source, *choice, "-o", tmp_path / "out.png", env={})
    assert_same_but_for_rounding(read_image(tmp_path / "out.png").pixels, stock(monkeypatch, photo()))


def test_a_c_program_runs_on_the_oldest_glibc_that_the_wheel_names(tmp_path, monkeypatch):
    flags = shlex.split(run(BIN / "pnen-info", "--cflags", "--libs").stdout.decode())
    example, program = ROOT / "examples" / "c" / "pnen_pipe.c", tmp_path / "pnen_pipe"
    run("cc", f"--sysroot={SYSROOT}", f"-B{SYSROOT}/usr/lib64", example, "-o", program, *flags)
    # onnxruntime needs a C++ library too, and this machine's needs this machine's glibc.
    libraries = f"{SYSROOT}/lib64:{ROOT}/build/libstdc++/lib"
    loader, (height, width, _) = (SYSROOT / "lib64" / "ld-2.28.so", "--library-path", libraries), photo().shape
    done = run(*loader, program, "l0", width, height, stdin=photo().tobytes(), env={"PNEN_KERNELS": "avx2"})
    assert b"cpu fp32 (l0.kernels.onnx)" in done.stderr
    result = np.frombuffer(done.stdout, np.uint8).reshape(height, width, 3)
    assert_same_but_for_rounding(result, stock(monkeypatch, photo()))
