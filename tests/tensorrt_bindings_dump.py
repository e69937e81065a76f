"""`python tensorrt_bindings_dump.py MODULE` prints the enums and signatures of TensorRT's bindings as JSON.

It is a program of its own, since TensorRT and TensorRT-RTX bind the same C++ types and cannot share a process.
"""

import json
import re
import sys
from importlib import import_module


def overloads(function):
    """pybind11 writes each signature into the docstring. Parameters are name, type, and whether there is a default."""
    found = []
    for parameters, result in re.findall(r"^(?:\d+\. )?\w*\((.*)\) -> (.+)$", function.__doc__ or "", re.MULTILINE):
        parts = [re.match(r"(\w+): (.+?)( = .*)?$", part) for part in re.split(r", (?=\w+: )", parameters)]
        found.append({"parameters": [[p[1], p[2], bool(p[3])] for p in parts if p][1:], "result": result})
    return found


def describe(kind):
    if hasattr(kind, "__members__"):
        return {"members": {name: int(value) for name, value in kind.__members__.items()}}
    methods, properties = {}, {}
    for name in dir(kind):
        if isinstance(member := getattr(kind, name, None), property):
            properties[name] = overloads(member.fset) if member.fset else []
        elif callable(member) and (signatures := overloads(member)):
            methods[name] = signatures
    return {"methods": methods, "properties": properties}


if __name__ == "__main__":
    module = import_module(sys.argv[1])
    kinds = {name: kind for name, kind in vars(module).items() if isinstance(kind, type)}
    json.dump(
        {name: describe(kind) for name, kind in (kinds | {"Severity": module.ILogger.Severity}).items()}, sys.stdout
    )
