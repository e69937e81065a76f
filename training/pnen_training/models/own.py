"""A network from the user's own code, named as FILE.py:NAME or FILE.py:NAME(ARGUMENTS)."""

import ast
import importlib.util
import re
import sys
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from pnen_runtime.errors import PnenError, first_line

FORM = "FILE.py:NAME, or with arguments 'FILE.py:NAME(3, width=48)'"


def load_module(spec: str) -> nn.Module:
    """Run the file, and build its NAME: a class, a function that returns a module, or a module that is already built.

    Raises ValueError if `spec` is not of that form.
    """
    path, name, arguments, keywords = _parsed(spec)
    if not path.is_file():
        raise PnenError(f"there is no file {path}")
    with redirect_stdout(sys.stderr):  # such code often prints, and stdout may be JSON
        try:
            names = _run(path.resolve())
        except (Exception, SystemExit) as error:
            raise PnenError(f"{path} does not run: {type(error).__name__}: {first_line(error)}") from error
        if name not in names:
            known = [key for key, value in names.items() if isinstance(value, type) and issubclass(value, nn.Module)]
            raise PnenError(f"{path} has no {name}; its modules are: {', '.join(known) or 'none'}")
        built = isinstance(names[name], nn.Module) and not arguments and not keywords
        try:
            module = names[name] if built else names[name](*arguments, **keywords)
        except Exception as error:
            raise PnenError(f"cannot build {name} of {path}: {first_line(error)}. The form is {FORM}") from error
    if not isinstance(module, nn.Module):
        raise PnenError(f"{name} of {path} gives a {type(module).__name__}, not an nn.Module")
    return module


def _parsed(spec: str) -> tuple[Path, str, list[Any], dict[str, Any]]:
    if not (parts := re.fullmatch(r"(.+?\.py):(\w+)\s*(\(.*\))?\s*", spec, re.DOTALL)):
        raise ValueError(f"a module is {FORM}; got {spec!r}")
    try:
        call = ast.parse(f"f{parts[3] or '()'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        return Path(parts[1]).expanduser(), parts[2], list(map(ast.literal_eval, call.args)), keywords
    except (SyntaxError, ValueError, TypeError):
        raise ValueError(f"a module's arguments are numbers, strings in quotes, or lists; got {parts[3]}") from None


def _run(path: Path) -> dict[str, Any]:
    """The file's names. It can import its neighbours as in its repository, but no `__init__.py` runs unasked."""
    root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    sys.path += [text for text in dict.fromkeys(map(str, (path.parent, root, Path.cwd()))) if text not in sys.path]
    outer = f"_pnen_own_{zlib.crc32(bytes(path)):x}"
    for package, folder in (outer, path.parent.parent), (f"{outer}.folder", path.parent):
        sys.modules.setdefault(package, ModuleType(package)).__path__ = [str(folder)]
    found = importlib.util.spec_from_file_location(f"{outer}.folder.{path.stem.replace('.', '_')}", path)
    assert found and found.loader
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return vars(module)
