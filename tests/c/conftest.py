import os
import shutil
import sys
from pathlib import Path

import pytest
from c.programs import NEWEST, ROOT, Programs, cmake, run
from sharing import made_once


@pytest.fixture(scope="session", autouse=True)
def toolchain():
    if sys.platform != "linux" or not all(map(shutil.which, ("cc", "c++", "cmake", "pkg-config"))):
        pytest.skip("libpnen's tests need Linux, C and C++ compilers, CMake and pkg-config")


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    """The sanitized build, on a copy of onnxruntime away from OpenVINO, which AddressSanitizer cannot load."""

    def make(folder):
        cmake(ROOT / "tests" / "c", folder)
        ignored = shutil.ignore_patterns("onnxruntime_pybind*", "*_cuda.so")
        shutil.copytree(NEWEST, folder / "onnxruntime", ignore=ignored)

    return Programs(folder := made_once(tmp_path_factory, "sanitized", make), folder / "onnxruntime")


@pytest.fixture(scope="session")
def oldest(programs):
    """The programs on onnxruntime-openvino 1.24, which is both the oldest release and one with OpenVINO built in."""
    packages = Path(os.environ.get("PNEN_OLDEST_ONNXRUNTIME", ROOT / "build" / "onnxruntime-oldest")).resolve()
    if not (packages / "onnxruntime").is_dir():
        pytest.skip(f"pip install --no-deps --target {packages} onnxruntime-openvino==1.24.1")
    return Programs(programs.folder, packages / "onnxruntime" / "capi")


@pytest.fixture(scope="session")
def kinds(tmp_path_factory, exported):
    """The manifest of a tiny export of each kind of model."""
    from tiny import lively

    from pnen_export.cli.export import main
    from pnen_training import save_checkpoint

    def make(folder):
        save_checkpoint(lively(channels=1), folder / "grey.pt", "denoise")
        save_checkpoint(lively(scale=3), folder / "sr.pt", "sr", scale=3)
        shutil.copy(exported / "tiny.pt", folder / "global.pt")
        for name, attention in (("grey", "window"), ("sr", "window"), ("global", "global")):
            assert main(["--ckpt", str(folder / f"{name}.pt"), "--attention", attention]) == 0

    folder = made_once(tmp_path_factory, "kinds", make)
    return {"colour": exported / "tiny.json"} | {path.stem: path for path in folder.glob("*.json")}


@pytest.fixture(scope="session")
def models(tmp_path_factory, exported):
    """A tiny export that ships as l0."""
    folder = shutil.copytree(exported, tmp_path_factory.mktemp("shipped") / "models")
    (folder / "tiny.json").rename(folder / "l0.json")
    return folder


@pytest.fixture(scope="session")
def prefix(tmp_path_factory, models):
    """runtime/c on its own, built and installed with CMake, and then moved."""
    options = (f"-DPNEN_MODELS={models}", "-DCMAKE_INSTALL_LIBDIR=lib", "-DCMAKE_C_FLAGS=-Werror")
    options += ("-DPNEN_KERNEL_OPTIMISATION=-O1",)  # which builds sooner; the wheel's test builds them in full

    def make(folder):
        cmake(shutil.copytree(ROOT / "runtime" / "c", folder / "c"), folder / "build", *options)
        run("cmake", "--install", folder / "build", "--prefix", folder / "installed")
        (folder / "installed").rename(folder / "moved")

    return made_once(tmp_path_factory, "cmake", make) / "moved"


@pytest.fixture(scope="session")
def unsanitized(tmp_path_factory, prefix):
    """drive.c on that installation. It can run OpenVINO, and survive a failed C++ allocation."""
    folder, flags = tmp_path_factory.mktemp("unsanitized"), (f"-I{prefix}/include", f"-Wl,-rpath,{prefix}/lib")
    run("cc", ROOT / "tests" / "c" / "drive.c", prefix / "lib" / "libpnen.so", *flags, "-o", folder / "drive")
    return Programs(folder)
