"""libpnen for other programs: the flags that build against it, its operator library and its frei0r plug-in."""

import os
import sys
import zlib
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from .cache import cache_folder
from .errors import PnenError

FOLDER = Path(__file__).resolve().parent / "lib"


def library_path(name: str) -> Path | None:
    """One of the libraries beside libpnen, by the name of its CMake target, if it is built for this system."""
    path = FOLDER / (f"{name}.dll" if sys.platform == "win32" else f"lib{name}.so")
    return path if path.is_file() else None


def ops_library_path() -> Path | None:
    """libpnen's kernels as an onnxruntime custom-operator library."""
    return library_path("pnen_ops")


def compile_flags() -> str:
    """What a C compiler needs to find `pnen.h`."""
    return f"-I{_word(FOLDER)}"


def link_flags() -> str:
    """What a linker needs for a program that finds libpnen and onnxruntime with no help from its environment.

    Windows has no run path: there the folder must be on PATH.
    """
    folder = FOLDER
    run_path = [] if sys.platform == "win32" else [folder, *filter(None, [_distant_onnxruntime()])]
    return " ".join([f"-L{_word(folder)}", *(f"-Wl,-rpath,{_word(path)}" for path in run_path), "-lpnen"])


def frei0r_folder() -> Path:
    """What FREI0R_PATH needs for a plug-in that finds libpnen and onnxruntime with no other help."""
    folder = FOLDER
    if sys.platform == "win32":
        raise PnenError("there is no frei0r plug-in for Windows: filter the clip with pnen-infer")
    plugin = folder / "frei0r-1" / "pnen.so"
    distant = _distant_onnxruntime()
    if not distant or not (library := next(distant.glob("libonnxruntime.so.1*"), None)):
        return plugin.parent
    # The plug-in looks beside itself, so each environment that shares this package gets a folder of links.
    links = {"pnen.so": plugin, "libpnen.so.1": folder / "libpnen.so.1", "libonnxruntime.so.1": library}
    name = f"frei0r-{zlib.crc32(os.fsencode(f'{folder}:{distant}')):08x}"
    for parent in (folder, cache_folder()):
        with suppress(OSError):  # either may be read-only
            return _link_into(parent / name, links)
    raise PnenError(f"cannot write to the cache: set FREI0R_PATH to {plugin.parent} and PNEN_ONNXRUNTIME to {distant}")


def _link_into(folder: Path, links: dict[str, Path]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, target in links.items():
        if (folder / name).resolve() != target.resolve():
            (fresh := folder / f".{os.getpid()}").symlink_to(target)
            fresh.replace(folder / name)
    return folder.absolute()


def _distant_onnxruntime() -> Path | None:
    """Its libraries' folder, unless that is in libpnen's own site-packages. After an editable install it is not."""
    if (spec := find_spec("onnxruntime")) and spec.origin:
        package = Path(spec.origin).resolve().parent
        if package != (FOLDER.parents[1] / "onnxruntime").resolve():
            return package / "capi"
    return None


def _word(path: Path) -> str:
    """A backslash before anything that a shell would read, as pkg-config does it; make and `eval` understand that."""
    return "".join(c if c.isalnum() or c in "/._-+@=,:%" else f"\\{c}" for c in path.as_posix())
