"""Doubles of TensorRT and TensorRT-RTX that take only the names, arguments and enums that the real bindings take."""

import json
import os
import re
import subprocess
import sys
import tempfile
from enum import Enum
from functools import cache
from inspect import Parameter, Signature
from numbers import Integral
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

TESTS = Path(__file__).parent
BINDINGS = Path(os.environ.get("PNEN_TENSORRT_BINDINGS", TESTS.parent / "build" / "tensorrt-bindings"))
LINKED = ("libnvinfer.so.10", "libnvinfer_plugin.so.10", "libnvonnxparser.so.10")
SYMBOLS = (
    *(f"create{name}_INTERNAL" for name in ("InferBuilder", "InferRefitter", "InferRuntime")),
    *(f"create{name}_INTERNAL" for name in ("NvOnnxParser", "NvOnnxParserRefitter")),
    *("getBuilderPluginRegistry", "getNvOnnxParserVersion", "getPluginRegistry", "initLibNvInferPlugins"),
)
PYTHON_TYPES = {
    **dict.fromkeys(["int", "SupportsInt", "SupportsIndex"], Integral),
    **dict.fromkeys(["Buffer", "buffer"], bytes | bytearray | memoryview),
    **{"str": str, "bool": bool, "tuple": tuple, "list": list, "Dims": tuple | list},
}


def _dump(module, **environment):
    command = [sys.executable, TESTS / "tensorrt_bindings_dump.py", module]
    return json.loads(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


@cache
def described(builder):
    """TensorRT's own libraries are gigabytes. Its bindings import against a stub of the symbols that they link to."""
    if builder == "rtx":
        return _dump("tensorrt_rtx")
    if not (BINDINGS / "tensorrt_bindings").is_dir():
        pytest.skip(f'pip install --no-deps --target {BINDINGS} "tensorrt-cu13-bindings==10.16.*"')
    with tempfile.TemporaryDirectory() as stubs:
        source = "".join(f"void {symbol}(void) {{}}\n" for symbol in SYMBOLS).encode()
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", f"{stubs}/stub"], input=source, check=True)
        for name in LINKED:
            Path(stubs, name).symlink_to("stub")
        return _dump("tensorrt_bindings", LD_LIBRARY_PATH=stubs, PYTHONPATH=str(BINDINGS))


def _short(annotation):
    """A class that was bound after the function has its C++ name."""
    return re.split("[.:]", annotation.partition("[")[0])[-1]


def _is_a(value, annotation):
    if " | " in annotation:
        return any(_is_a(value, option) for option in annotation.split(" | "))
    name = _short(annotation)
    if isinstance(value, Double):
        return value._kind == name
    return isinstance(value, PYTHON_TYPES.get(name, ())) or name in (kind.__name__ for kind in type(value).__mro__)


def _fits(overload, arguments, keywords):
    parameters = [
        Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, annotation=kind, default=None if optional else Parameter.empty)
        for name, kind, optional in overload["parameters"]
    ]
    try:
        bound = Signature(parameters).bind(*arguments, **keywords).arguments
    except TypeError:
        return False
    return all(
        _is_a(bound[parameter.name], parameter.annotation) for parameter in parameters if parameter.name in bound
    )


def _require(name, overloads, arguments, keywords):
    """`pytest.fail` raises no Exception, so the code under test cannot turn it into a fallback."""
    if not any(_fits(overload, arguments, keywords) for overload in overloads):
        pytest.fail(f"{name} does not take {arguments} {keywords}; it takes {[o['parameters'] for o in overloads]}")


class Method(MagicMock):
    def __call__(self, *arguments, **keywords):
        _require(self.title, self.overloads, arguments, keywords)
        return super().__call__(*arguments, **keywords)

    def _get_child_mock(self, **options):
        return MagicMock(**options)


def _method(api, title, overloads, result):
    method = Method(title=title, overloads=overloads)
    if "methods" in api.get(result, {}):
        method.return_value = Double(api, result)
    return method


class Double:
    """An instance of a class of the bindings. Its methods are mocks, which return doubles in their turn."""

    def __init__(self, api, kind):
        vars(self).update(_api=api, _kind=kind)

    def __getattr__(self, name):
        kind, title = self._api[self._kind], f"{self._kind}.{name}"
        if overloads := kind["methods"].get(name):
            return vars(self).setdefault(name, _method(self._api, title, overloads, _short(overloads[0]["result"])))
        if name in kind["properties"]:
            return vars(self).setdefault(name, MagicMock())
        raise AttributeError(title)

    def __setattr__(self, name, value):
        _require(f"{self._kind}.{name}", self._api[self._kind]["properties"].get(name, []), (value,), {})
        vars(self)[name] = value


class Enumerator(Enum):
    """As in pybind11, it converts to a number but is not one."""

    def __int__(self):
        return self.value


def double_of(builder, version):
    """In the place of that builder's module. `trt.Runtime.return_value` is the double that `trt.Runtime(…)` gives."""
    api, trt = described(builder), SimpleNamespace(__version__=version, __file__=__file__)
    for name, kind in api.items():
        if "members" in kind:
            setattr(trt, name, Enumerator(name, kind["members"]))
        elif overloads := kind["methods"].get("__init__"):
            setattr(trt, name, _method(api, name, overloads, name))
    trt.ILogger = type("ILogger", (), {"Severity": trt.Severity, **trt.Severity.__members__})
    return trt
