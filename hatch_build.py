"""Builds libpnen, the engine, into the package: with this machine's C compiler, or else with zig's from PyPI.

With PNEN_PLATFORM set to a wheel's platform tag, as `make wheels` does it, libpnen is built by the toolchain of that
name in runtime/c/toolchains.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

GLIBC = {"libc.so.6", "libm.so.6", "libdl.so.2", "libpthread.so.0", "ld-linux-x86-64.so.2", "ld-linux-aarch64.so.1"}
ZIG = "ziglang>=0.17,<0.18"


def succeeds(*command: object) -> bool:
    try:
        return subprocess.run(list(map(str, command)), capture_output=True).returncode == 0
    except OSError:
        return False


@cache
def own_compiler() -> str | None:
    """One that builds a program. Many a machine has a `cc` but no headers, or on macOS only an offer of one."""
    if sys.platform == "darwin" and not os.environ.get("CC") and not succeeds("xcode-select", "-p"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "a.c")).write_text("#include <stdio.h>\n#include <unistd.h>\nint main(void) {}\n")
        for name in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
            if succeeds(*shlex.split(name, posix=os.name == "posix"), source, "-o", Path(folder, "a")):
                return name
    return None


def zig_environment(scratch: Path) -> dict[str, str]:
    """What runtime/c/toolchains/zig.cmake reads. A named target makes zig use its own headers and C library."""
    if not (package := find_spec("ziglang")) or not package.origin:
        raise RuntimeError(f"libpnen needs a C compiler, and none works here: install GCC or Clang, or {ZIG}")
    cpu = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine := platform.machine().lower(), machine)
    system = {"win32": "windows-gnu", "darwin": "macos"}.get(sys.platform, "linux-gnu.2.28")
    zig = Path(package.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch / "zig"))
    return {"PNEN_ZIG": zig.as_posix(), "PNEN_ZIG_TARGET": f"{cpu}-{system}", **caches}


def build(source: Path, scratch: Path, destination: Path, toolchain: Path | None, environment: dict[str, str]) -> None:
    options = ["-G", "Ninja"] if shutil.which("ninja") else []
    options += [f"-DCMAKE_TOOLCHAIN_FILE={toolchain}"] if toolchain else []
    for arguments in (
        ["-S", source, "-B", scratch, "-DCMAKE_BUILD_TYPE=Release", "-DPNEN_TRAINING=ON", *options],
        ["--build", scratch, "--parallel", min(os.cpu_count() or 1, 8)],
        ["--install", scratch, "--component", "python", "--prefix", destination],
    ):
        command, pipes = ["cmake", *map(str, arguments)], {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(command, env=os.environ | environment, errors="replace", **pipes)  # type: ignore[call-overload]
        if done.returncode:
            cause = re.search(r"(?im)^.*(\berror[: ]|undefined).*(\n.*){0,40}", done.stdout)
            raise RuntimeError(
                f"libpnen, which pnen runs on, does not build:\n{cause[0] if cause else done.stdout[-2000:]}"
            )


def check_manylinux(folder: Path, tag: str) -> None:
    """The tag promises that the libraries need nothing but glibc, and none later than the one it names."""
    promised = tuple(map(int, tag.split("_")[1:3]))
    for library in folder.rglob("*.so*"):
        command = ["readelf", "--dynamic", "--version-info", "--wide", str(library)]
        listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        needs = set(re.findall(r"\(NEEDED\).*\[(.*)\]", listing)) - GLIBC - {"libpnen.so.1"}
        versions = re.findall(r"GLIBC_(\d+)\.(\d+)", listing)
        needs |= {f"glibc {major}.{minor}" for major, minor in versions if (int(major), int(minor)) > promised}
        if needs:
            raise RuntimeError(f"{library.name} needs {', '.join(sorted(needs))}, so it is not fit for {tag}")


class LibraryHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """From PyPI, whatever this machine lacks."""
        by_zig = not os.environ.get("PNEN_PLATFORM") and not own_compiler()
        needed = [ZIG, "cmake>=3.19"] if by_zig else [] if shutil.which("cmake") else ["cmake>=3.19"]
        makes = sys.platform != "win32" and shutil.which("make")  # on Windows, CMake would choose Visual Studio
        return needed if makes or shutil.which("ninja") else [*needed, "ninja"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        scratch, editable = Path(self._scratch.name), version == "editable"
        destination = Path(self.root, "runtime", "pnen_runtime", "lib") if editable else scratch / "lib"
        source, tag = Path(self.root, "runtime", "c"), os.environ.get("PNEN_PLATFORM")
        toolchains = {path.stem: path for path in (source / "toolchains").glob("*_*.cmake")}
        if tag and tag not in toolchains:
            raise ValueError(f"PNEN_PLATFORM must be one of {', '.join(sorted(toolchains))}, got {tag!r}")
        if tag:
            build(source, scratch / "build", destination, toolchains[tag], {})
        elif compiler := own_compiler():
            build(source, scratch / "build", destination, None, {"CC": compiler})
        else:
            build(source, scratch / "build", destination, source / "toolchains" / "zig.cmake", zig_environment(scratch))
        if tag and tag.startswith("manylinux"):
            check_manylinux(destination, tag)
        package = {
            source / "pip.cmake": "pnenConfig",
            scratch / "build" / "pnenConfigVersion.cmake": "pnenConfigVersion",
        }
        build_data["shared_data"] |= {str(path): f"share/cmake/pnen/{name}.cmake" for path, name in package.items()}
        if not editable:
            tag = tag or re.sub("[-.]", "_", sysconfig.get_platform())
            build_data.update(pure_python=False, tag=f"py3-none-{tag}")  # it does not link to Python
            build_data["force_include"][str(destination)] = "pnen_runtime/lib"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
