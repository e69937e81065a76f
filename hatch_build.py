"""Builds libpnen into the package. Where that cannot be done, the Python toolkit installs without it.

With PNEN_PLATFORM set to a wheel's platform tag, as `make wheels` does it, libpnen is built by the toolchain of that
name in runtime/c/toolchains, and any failure is an error.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

GLIBC = {"libc.so.6", "libm.so.6", "libdl.so.2", "libpthread.so.0", "ld-linux-x86-64.so.2", "ld-linux-aarch64.so.1"}


def has_compiler() -> bool:
    return any(map(shutil.which, shlex.split(os.environ.get("CC", ""))[:1] or ["cc", "gcc", "clang"]))


def build(source: Path, scratch: Path, destination: Path, toolchain: Path | None) -> None:
    options = ["-G", "Ninja"] if shutil.which("ninja") else []
    options += [f"-DCMAKE_TOOLCHAIN_FILE={toolchain}"] if toolchain else []
    for arguments in (
        ["-S", source, "-B", scratch, "-DCMAKE_BUILD_TYPE=Release", *options],
        ["--build", scratch, "--parallel", min(os.cpu_count() or 1, 8)],
        ["--install", scratch, "--component", "python", "--prefix", destination],
    ):
        subprocess.run(["cmake", *map(str, arguments)], check=True)


def check_manylinux(folder: Path, platform: str) -> None:
    """The tag promises that the libraries need nothing but glibc, and none later than the one it names."""
    promised = tuple(map(int, platform.split("_")[1:3]))
    for library in folder.rglob("*.so*"):
        command = ["readelf", "--dynamic", "--version-info", "--wide", str(library)]
        listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        needs = set(re.findall(r"\(NEEDED\).*\[(.*)\]", listing)) - GLIBC - {"libpnen.so.1"}
        versions = re.findall(r"GLIBC_(\d+)\.(\d+)", listing)
        needs |= {f"glibc {major}.{minor}" for major, minor in versions if (int(major), int(minor)) > promised}
        if needs:
            raise RuntimeError(f"{library.name} needs {', '.join(sorted(needs))}, so it is not fit for {platform}")


class LibraryHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """CMake and Ninja from PyPI, where there is a compiler but not the rest."""
        if not has_compiler() and not os.environ.get("PNEN_PLATFORM"):
            return []
        needed = [] if shutil.which("cmake") else ["cmake>=3.18"]
        makes = sys.platform != "win32" and shutil.which("make")  # on Windows, CMake would choose Visual Studio
        return needed if makes or shutil.which("ninja") else [*needed, "ninja"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        scratch, editable = Path(self._scratch.name), version == "editable"
        destination = Path(self.root, "runtime", "pnen_runtime", "lib") if editable else scratch / "lib"
        if platform := os.environ.get("PNEN_PLATFORM"):
            self._build_for(platform, scratch / "build", destination)
        elif reason := self._try_to_build(scratch / "build", destination):
            self.app.display_warning(f"installing pnen without libpnen and its CPU kernels: {reason}")
            return
        if not editable:
            platform = platform or re.sub("[-.]", "_", sysconfig.get_platform())
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")  # it does not link to Python
            build_data["force_include"][str(destination)] = "pnen_runtime/lib"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    @property
    def _source(self) -> Path:
        return Path(self.root, "runtime", "c")

    def _try_to_build(self, scratch: Path, destination: Path) -> str | None:
        """For this machine. Returns what stood in the way, if anything."""
        if not has_compiler():
            return "no C compiler was found"
        try:
            build(self._source, scratch, destination, None)
        except (OSError, subprocess.CalledProcessError) as error:
            return f"the build failed: {error}"
        return None

    def _build_for(self, platform: str, scratch: Path, destination: Path) -> None:
        toolchains = {path.stem: path for path in (self._source / "toolchains").glob("*_*.cmake")}
        if platform not in toolchains:
            raise ValueError(f"PNEN_PLATFORM must be one of {', '.join(sorted(toolchains))}, got {platform!r}")
        build(self._source, scratch, destination, toolchains[platform])
        if platform.startswith("manylinux"):
            check_manylinux(destination, platform)
