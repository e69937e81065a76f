"""Getting libpnen from pip or from CMake, as a new user does."""

import os
import re
import runpy
import shutil
import sys
import tarfile
import textwrap
import zipfile

import pytest
from c.programs import NEWEST, ROOT, cmake, run
from clips import needs_ffmpeg

from pnen_runtime import __version__

HEADER = (ROOT / "runtime" / "c" / "include" / "pnen.h").read_text()
TOOLCHAIN = "runtime/c/toolchains/win_amd64.cmake"
PROJECT = """cmake_minimum_required(VERSION 3.18)
project(app C)
find_package(pnen 0.1 REQUIRED)
add_executable(app {})
target_link_libraries(app pnen::pnen)
"""
STRICT = "-Wall -Wextra -Wpedantic -Werror"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The program that opens pnen.h, on a smaller frame."""
    code = textwrap.dedent(re.sub(r"(?m)^ \*", "", HEADER[HEADER.index(" *     #include") : HEADER.index(" * Build")]))
    (path := tmp_path_factory.mktemp("example") / "app.c").write_text(code.replace("480", "48").replace("640", "64"))
    return path


def hatch(source, target, folder, **env):
    """The file that was built, and what the build said."""
    command = f"cd '{source}' && '{sys.executable}' -m hatchling build --target {target} --directory '{folder}'"
    said = run("sh", "-c", command, env=os.environ | env).stderr.decode()
    return next(folder.glob("pnen-*")), said


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The unpacked source distribution."""
    with tarfile.open(hatch(ROOT, "sdist", tmp_path_factory.mktemp("sdist"))[0]) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder := tmp_path_factory.mktemp("source"))
    return next(folder.iterdir())


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return hatch(source, "wheel", tmp_path_factory.mktemp("wheel"))[0]


def install(wheel, site, models):
    """The shell command for pnen-info, once the wheel is unpacked into `site`."""
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    shutil.copytree(models, site / "pnen_runtime" / "models", dirs_exist_ok=True)
    return f"PYTHONPATH='{site}' '{sys.executable}' -m pnen_export.cli.info"


def test_the_wheel_holds_the_library_and_names_its_platform(wheel):
    assert "-py3-none-linux_" in wheel.name
    held = {name.partition("/lib/")[2] for name in zipfile.ZipFile(wheel).namelist() if "/lib/" in name}
    libraries = {"libpnen.so", "libpnen.so.1", "libpnen_ops.so", "frei0r-1/pnen.so"}
    assert libraries | {"pnen.h"} <= held


@pytest.mark.parametrize("compiler", ["cc -std=c99", "c++ -x c++"])
def test_pnen_infos_flags_give_a_program_that_needs_no_environment(wheel, models, example, tmp_path, compiler):
    info = install(wheel, tmp_path / "site", models)
    run("sh", "-c", f"{compiler} {STRICT} {example} -o {tmp_path}/app $({info} --cflags --libs)")
    assert run(tmp_path / "app", env={}).stderr == b""


def test_onnxruntime_is_found_beside_the_package_even_under_an_awkward_name(wheel, models, example, tmp_path):
    info = install(wheel, site := tmp_path / "my [site] (1)", models)
    flags = run("sh", "-c", f"{info} --cflags --libs").stdout.decode().replace(f"-Wl,-rpath,{NEWEST.resolve()}", "")
    run("sh", "-c", f"cc {example} -o {tmp_path}/app {flags}")
    assert b"onnxruntime is not installed" in run(tmp_path / "app", env={}, status=1).stderr
    (site / "onnxruntime").symlink_to(NEWEST.parent)
    assert run(tmp_path / "app", env={}).stderr == b""


@needs_ffmpeg
@pytest.mark.parametrize("together", [False, True])
def test_the_wheels_plug_in_finds_onnxruntime_wherever_that_is(wheel, models, tmp_path, together):
    info = install(wheel, site := tmp_path / "my [site] (1)", models)
    if together:
        (site / "onnxruntime").symlink_to(NEWEST.parent)
    line = (
        f'FREI0R_PATH="$({info} --frei0r)" ffmpeg -v error -f lavfi -i testsrc=s=32x32:d=0.1 -vf frei0r=pnen -f null -'
    )
    assert run("sh", "-c", line).stderr == b""


def test_a_build_that_fails_is_an_error_that_names_the_cause(source, tmp_path):
    (
        broken := shutil.copytree(source, tmp_path / "source", copy_function=os.symlink) / "runtime/c/os/common.c"
    ).unlink()
    broken.write_text("#error on purpose")
    command = f"cd '{tmp_path}/source' && '{sys.executable}' -m hatchling build --target wheel"
    assert re.search(rb"does not build:\n.*on purpose", run("sh", "-c", command, status=1).stderr)


@pytest.mark.parametrize(("compiler", "by_zig"), [("cc", False), ("no-such-cc", True), ("cc -nostdinc", True)])
def test_zig_is_fetched_where_no_compiler_works(monkeypatch, compiler, by_zig):
    """tests/platforms builds with it."""
    monkeypatch.setenv("CC", compiler)
    needs = runpy.run_path(str(ROOT / "hatch_build.py"))["LibraryHook"].dependencies(None)
    assert any(need.startswith("ziglang") for need in needs) == by_zig


def test_cmake_finds_a_pip_install_on_the_path(wheel, models, example, tmp_path):
    info = install(wheel, site := tmp_path / "site", models)
    (script := shutil.copytree(next(site.glob("*.data/data")), tmp_path / "venv") / "bin" / "pnen-info").parent.mkdir()
    script.write_text(f'#!/bin/sh\n{info} "$@"')
    script.chmod(0o755)
    (tmp_path / "CMakeLists.txt").write_text(PROJECT.format(example))
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build", env={"PATH": f"{script.parent}:{os.environ['PATH']}"})
    run("cmake", "--build", tmp_path / "build")
    assert run(tmp_path / "build" / "app", env={}).stderr == b""


def test_the_files_that_the_manual_says_to_ship_run_with_nothing_else(wheel, models, tmp_path):
    install(wheel, site := tmp_path / "site", models)
    (site / "onnxruntime").symlink_to(NEWEST.parent)
    (shipped := tmp_path / "shipped").mkdir()
    section = (ROOT / "docs" / "c.md").read_text().partition("### What to ship")[2].partition("\n#")[0]
    for folder, names in re.findall(r"(?m)^\| `(\S+)` \| (.*) \|$", section):
        for name in re.findall(r"`(\S+)`", names):
            assert [shutil.copy(path, shipped) for path in site.glob(f"{folder}/{name}")], name
    library = site / "pnen_runtime" / "lib"
    flags = (f"-I{library}", f"-L{library}", "-Wl,-rpath,$ORIGIN", "-lpnen")
    run("cc", ROOT / "examples" / "c" / "pnen_pipe.c", "-o", shipped / "app", *flags)
    shutil.rmtree(site)
    done = run(shipped / "app", shipped / "denoise.json", 5, 4, stdin=bytes(60), env={})
    assert done.stdout == bytes(60) and b"fallback" not in done.stderr


def test_a_wheel_for_a_named_platform_is_never_pure(source, tmp_path):
    (broken := shutil.copytree(source, tmp_path / "source", copy_function=os.symlink)).joinpath(TOOLCHAIN).unlink()
    (broken / TOOLCHAIN).write_text("set(CMAKE_C_COMPILER false)")
    for platform, reason in (("win_amd64", b"does not build"), ("amiga", b"must be one of manylinux_2_28_")):
        command = f"cd '{broken}' && PNEN_PLATFORM={platform} '{sys.executable}' -m hatchling build --target wheel"
        assert reason in run("sh", "-c", command, status=1).stderr
    assert not list(broken.glob("dist/*"))


def test_a_library_that_needs_more_than_its_tag_promises_is_refused(tmp_path):
    check = runpy.run_path(str(ROOT / "hatch_build.py"))["check_manylinux"]
    code = b"#include <sys/random.h>\nint draw(void *to) { return getentropy(to, 1); }"
    build = ("cc", "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "new.so")
    run(*build, stdin=code)
    check(tmp_path, "manylinux_2_28_x86_64")
    with pytest.raises(RuntimeError, match=r"new\.so needs glibc 2\.25"):
        check(tmp_path, "manylinux_2_24_x86_64")
    run(*build, "-Wl,--no-as-needed", "-lstdc++", stdin=code)
    with pytest.raises(RuntimeError, match="needs libstdc"):
        check(tmp_path, "manylinux_2_28_x86_64")


def test_only_the_headers_functions_are_exported_under_a_versioned_soname(prefix):
    symbols = run("nm", "--dynamic", "--defined-only", prefix / "lib" / "libpnen.so").stdout.decode()
    assert set(symbols.split()[2::3]) == set(re.findall(r"(?m)^PNEN_API [^(]*?(\w+)\(", HEADER))
    assert b"[libpnen.so.1]" in run("readelf", "--dynamic", prefix / "lib" / "libpnen.so").stdout


def test_pkg_config_builds_a_program_of_the_packages_version(prefix, tmp_path):
    (tmp_path / "app.c").write_text("#include <pnen.h>\n#include <stdio.h>\nint main() { puts(pnen_version()); }")
    query = f"PKG_CONFIG_PATH={prefix}/lib/pkgconfig pkg-config pnen"
    build = f"cc {tmp_path}/app.c -o {tmp_path}/app $({query} --cflags --libs)"
    said = run("sh", "-c", f"{build} && LD_LIBRARY_PATH={prefix}/lib {tmp_path}/app && {query} --modversion").stdout
    assert said.decode().split() == [__version__, __version__]


def test_the_cmake_package_builds_a_program_that_finds_the_shipped_models(prefix, example, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(PROJECT.format(example))
    cmake(tmp_path, tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    assert run(tmp_path / "build" / "app", env={"LD_LIBRARY_PATH": str(NEWEST)}).stderr == b""
