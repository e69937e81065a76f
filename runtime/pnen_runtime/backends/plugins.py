"""Providers that come in packages of their own, and are registered with onnxruntime at run time."""

from functools import cache
from importlib import import_module
from typing import Any

from ..errors import PnenError, first_line
from .base import Unavailable
from .session import onnxruntime


@cache
def plugin_devices(name: str, provider: str) -> list[Any]:
    """The devices that the package onnxruntime-ep-`name` offers."""
    ort = onnxruntime()
    try:
        plugin = import_module(f"onnxruntime_ep_{name}")
    except ImportError as error:
        raise Unavailable(f"onnxruntime-ep-{name} is not installed") from error
    try:
        if all(found.ep_name != provider for found in ort.get_ep_devices()):  # the program around us may have done it
            ort.register_execution_provider_library(f"pnen_{name}", plugin.get_library_path())
    except Exception as error:
        raise PnenError(f"onnxruntime-ep-{name} does not load: {first_line(error)}") from error
    return [found for found in ort.get_ep_devices() if found.ep_name == provider]
