"""The Windows wheel under Wine, against the Linux wheel that runs these tests. windows.sh installs both."""

import os
import re
import shlex
import shutil
from pathlib import Path

import av
import numpy as np
import pytest
from c.programs import MODEL, OK, ROOT, UNAVAILABLE, Programs, cmake, run
from platforms.pictures import assert_same_but_for_rounding, photo

from pnen_runtime import PnenError, load
from pnen_runtime.backends import probe_kernels
from pnen_runtime.exports.shipped import FOLDER
from pnen_runtime.hardware import cpu_name
from pnen_runtime.images import read_image, write_image

PYTHON = Path(os.environ["PNEN_WINDOWS_PYTHON"])
LIB = PYTHON / "Lib" / "site-packages" / "pnen_runtime" / "lib"
SOURCES, TESTS = ROOT / "runtime" / "c", ROOT / "tests" / "c"
NO_SCREEN = b"Failed to create DXGI factory.\r\n"
"""What onnxruntime prints, past its logger, where Wine has no display."""
PATHS = {"avx2": "fp32", "avx512": "fp32", "avx512bf16": "bf16"}


def windows(path):
    return "Z:" + str(path).replace("/", "\\")


def wine(program, *arguments, stdin=b"", status=0, path=(LIB, PYTHON), **env):
    """Python's folder has the Visual C++ libraries that onnxruntime needs."""
    env = os.environ | {"WINEPATH": ";".join(map(windows, path))} | env
    return run("wine", program, *arguments, stdin=stdin, env=env, status=status)


def command(name, *arguments, **options):
    return wine(PYTHON / "Scripts" / f"{name}.exe", *arguments, **options)


class WindowsPrograms(Programs):
    def __init__(self, folder, **options):
        self.folder, self.options = folder, options

    def __call__(self, program, *arguments, stdin=b""):
        done = wine(self.folder / f"{program}.exe", *arguments, stdin=stdin, **self.options)
        assert done.stderr in (b"", NO_SCREEN)
        return done.stdout


def compile_program(folder, *arguments):
    start = ("-municode", ROOT / "tests" / "platforms" / "windows_main.c")
    strict = ("-Wall", "-Wextra", "-Werror", "-D__USE_MINGW_ANSI_STDIO=1")
    run("x86_64-w64-mingw32-gcc", *strict, "-o", folder / f"{arguments[0].stem}.exe", *start, *arguments, "-static")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PNEN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Built with the flags of the installed pnen-info, against the wheel's header and import library."""
    said = command("pnen-info", "--cflags", "--libs", PYTHONUTF8="1").stdout.decode()
    flags, folder = shlex.split(said.replace("Z:/", "/")), tmp_path_factory.mktemp("programs")
    for source in (TESTS / "drive.c", TESTS / "api.c"):
        compile_program(folder, source, *flags, "-lpthread")
    run("x86_64-w64-mingw32-gcc", ROOT / "examples" / "c" / "pnen_pipe.c", "-o", folder / "pnen_pipe.exe", *flags)
    return WindowsPrograms(folder)


def test_the_libraries_need_only_windows_and_pnen_dll_exports_only_the_header():
    listings = {dll.stem: run("x86_64-w64-mingw32-objdump", "-p", dll).stdout.decode() for dll in LIB.glob("*.dll")}
    assert set(listings) == {"pnen", "pnen_ops"}
    assert set(re.findall(r"DLL Name: (\S+)", "".join(listings.values()))) == {"KERNEL32.dll", "msvcrt.dll"}
    header = (SOURCES / "include" / "pnen.h").read_text()
    exported = re.findall(r"(?m)^\t\[ *\d+\] (\w+)$", listings["pnen"])
    assert set(exported) == set(re.findall(r"(?m)^PNEN_API [^(]*?(\w+)\(", header))
    assert (LIB / "pnen.h").read_text() == header


def test_the_system_keeps_its_promises_and_python_sees_the_same_machine(tmp_path):
    parts = [SOURCES / name for name in ("os/common.c", "os/windows.c", "src/base/files.c", "src/base/error.c")]
    flags = [f"-I{SOURCES / name}" for name in ("os", "src", "include")]
    compile_program(tmp_path, TESTS / "system.c", *parts, *flags, "-D_WIN32_WINNT=0x0A00")
    cores, model = WindowsPrograms(tmp_path)("system", windows(tmp_path / "new")).decode().splitlines()
    assert model == cpu_name() and 1 <= int(cores) <= os.cpu_count()
    code = "from pnen_runtime.hardware import *; print(usable_cores(), cpu_name(), sep='\\n')"
    assert wine(PYTHON / "python.exe", "-c", code).stdout.decode().splitlines() == [cores, model]


@pytest.mark.parametrize(
    "case",
    [
        "null_pointers_are_refused",
        "bad_images_are_refused",
        "structs_of_other_releases_work",
        "progress_counts_tiles_and_cancels",
        "two_engines_start_and_run_on_two_threads",
        "two_threads_share_an_engine",
        "a_tile_is_cancelled_on_its_way",
        "a_chain_takes_a_batch_of_planes",
    ],
)
def test_promise(programs, case):
    assert programs("api", case, "denoise30") == b"held\n"


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("model", ["l0", "l0-pnen", "denoise", "sr2"])
def test_c_gives_linuxs_pixels_on_each_path_of_the_kernels(programs, monkeypatch, model, path):
    monkeypatch.setenv("PNEN_KERNELS", path)
    try:
        probe_kernels(PATHS[path])
    except PnenError as lack:
        pytest.skip(str(lack))
    image, choice = photo(alpha=model == "sr2"), {"backend": "cpu", "precision": PATHS[path]}
    result = programs.drive(model, image, **choice)
    assert (result.status, result.file, result.fallback) == (OK, f"{model}.kernels.onnx", None)
    assert_same_but_for_rounding(result.image, load(model, **choice)(image))


def test_the_example_filters_frames_that_hold_line_ends(programs):
    (frame := photo())[0, 0] = list(b"\r\n\x1a")
    done = wine(programs.folder / "pnen_pipe.exe", "l0", frame.shape[1], frame.shape[0], stdin=frame.tobytes() * 2)
    expected = load("l0", backend="cpu")(frame)
    assert_same_but_for_rounding(
        np.frombuffer(done.stdout, np.uint8).reshape(2, *frame.shape), np.stack([expected] * 2)
    )


def test_models_open_from_any_kind_of_path(programs, tmp_path, monkeypatch):
    (folder := tmp_path / "Modèles 模型 😀" / ("long" * 50)).mkdir(parents=True)
    for file in FOLDER.glob("l0-tiny/*"):
        shutil.copy(file, folder)
    manifest = (folder / "l0-tiny.json").rename(folder / "滑らか.JSON")
    monkeypatch.chdir(tmp_path)
    relative = manifest.relative_to(tmp_path)
    for spelling in (windows(manifest), f"Z:{manifest}", windows(relative)[2:], f"\\\\?\\{windows(manifest)}"):
        result = programs.drive(spelling)
        assert (result.status, result.name, result.fallback) == (OK, "滑らか", None), result.error
    missing = programs.drive(windows(tmp_path / "無い.json"))
    assert missing.status == MODEL and "無い.json: File not found" in missing.error
    assert ", denoise, " in programs.drive("no-such-model").error


def test_a_cmake_installation_finds_its_models_and_onnxruntime_on_the_path(programs, tmp_path):
    toolchain = f"-DCMAKE_TOOLCHAIN_FILE={SOURCES}/toolchains/win_amd64.cmake"
    cmake(SOURCES, tmp_path / "build", toolchain, "-DCMAKE_C_FLAGS=-Werror", "-DPNEN_KERNEL_OPTIMISATION=-O1")
    run("cmake", "--install", tmp_path / "build", "--prefix", prefix := tmp_path / "pnen")
    assert (prefix / "lib" / "pnen.lib").is_file()
    path = (prefix / "bin", PYTHON)
    assert WindowsPrograms(programs.folder, path=path).drive("l0-tiny").status == UNAVAILABLE
    path += (LIB.parents[1] / "onnxruntime" / "capi",)
    assert WindowsPrograms(programs.folder, path=path).drive("l0-tiny", photo()).status == OK


def test_python_has_the_kernels():
    assert re.search(rf"cpu kernels, fp32 +yes +{probe_kernels()}", command("pnen-info").stdout.decode())


def test_a_library_on_the_path_is_found_by_its_name(tmp_path):
    """As NVIDIA's archives of TensorRT are installed."""
    (tmp_path / "find.c").write_text(
        '#include "os.h"\nint main(int n, char **a) { return n != 2 || !os_load_library(a[1], 0); }'
    )
    parts = [SOURCES / name for name in ("os/common.c", "os/windows.c")]
    compile_program(tmp_path, tmp_path / "find.c", *parts, f"-I{SOURCES / 'os'}", "-D_WIN32_WINNT=0x0A00")
    wine(tmp_path / "find.exe", "pnen_ops.dll")
    wine(tmp_path / "find.exe", "pnen_ops.dll", path=(), status=1)


def test_pnen_infer_expands_wildcards_and_gives_linuxs_pixels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = {"été.png": photo(), "写真 [1].png": photo(alpha=True), "other.tif": photo()}
    Path("Bilder ü").mkdir()
    for name, image in images.items():
        write_image(Path("Bilder ü", name), image)
    done = command("pnen-infer", "Bilder ü\\*.png", "--engine", "sr2", "--strict", "-o", "out\\")
    assert b"Traceback" not in done.stderr
    assert {path.name for path in Path("out").iterdir()} == {"été.png", "写真 [1].png"}
    for path in Path("out").iterdir():
        assert_same_but_for_rounding(read_image(path).pixels, load("sr2", backend="cpu")(images[path.name]))


def test_pnen_infer_passes_a_picture_through_pipes(tmp_path):
    write_image(tmp_path / "in.png", photo())
    done = command("pnen-infer", "-", "-o", "-", stdin=(tmp_path / "in.png").read_bytes())
    (tmp_path / "out.png").write_bytes(done.stdout)
    assert_same_but_for_rounding(read_image(tmp_path / "out.png").pixels, load("l0", backend="cpu")(photo()))


def test_pnen_infer_filters_a_clip_as_on_linux(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with av.open("映画.mkv", "w") as clip:
        stream = clip.add_stream("ffv1", 25, width=96, height=64, pix_fmt="yuv420p")
        for shift in range(3):
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(photo()[shift:, shift:][:64, :96].copy())))
        clip.mux(stream.encode())
    arguments = ("映画.mkv", "--backend", "cpu", "-o")
    command("pnen-infer", *arguments, "windows.mkv")
    run(ROOT / "build" / "linux" / "bin" / "pnen-infer", *arguments, "linux.mkv")

    def frames(name):
        with av.open(name) as clip:
            return np.stack([frame.to_ndarray() for frame in clip.decode(video=0)])

    assert len(frames("windows.mkv")) == 3
    assert_same_but_for_rounding(frames("windows.mkv"), frames("linux.mkv"))
