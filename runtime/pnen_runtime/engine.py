"""`load`, and the engine that it returns: a binding of libpnen."""

import ctypes
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from . import libpnen
from .errors import NoExport, PnenError
from .exports.finding import open_export
from .hosting import TELL_LOG, Handle, call
from .processing import Processor


def load(
    source: str | os.PathLike[str] = "l0",
    *,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    strict: bool = False,
    memory: int | None = None,
) -> "Engine":
    """Open a shipped model by name, an export by its `.plan`, `.onnx` or `.json` file, or a network that is exported
    into the cache first. Several with commas between, such as "denoise,enlarge2", run one after the other.

    The fastest variant that works here and that `backend` and `precision` allow is used. A fallback is logged as a
    warning on the logger "pnen"; with `strict` it raises PnenError. `memory` is the budget for tiles, in MiB.
    """
    choices = Choices(backend, precision, threads, strict, memory)
    return Engine([_exported(name) for name in split_chain(source)], choices)


def split_chain(source: str | os.PathLike[str]) -> list[str]:
    if "\0" in (text := os.fspath(source)):
        raise ValueError("the model's path holds a null character")
    return text.split(",") if isinstance(source, str) and libpnen.is_chain(os.fsencode(text)) else [text]


def _exported(source: str) -> str:
    try:
        open_export(source)
    except NoExport:
        from .converting import as_export

        return as_export(source)
    return source


@dataclass(frozen=True)
class Choices:
    backend: str = "auto"
    precision: str = "auto"
    threads: int | None = None
    strict: bool = False
    memory: int | None = None

    def for_libpnen(self) -> libpnen.Options:
        for name, value in (("threads", self.threads), ("memory", self.memory)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be 1 or more, got {value}")
        names = (str(name).encode() for name in (self.backend, self.precision))
        numbers = (min(int(value or 0), 2**31 - 1) for value in (self.memory, self.threads, self.strict))
        return libpnen.Options(ctypes.sizeof(libpnen.Options), *names, *numbers, TELL_LOG)


class Engine(Processor):
    """A loaded model, or a chain of them; `load` makes one. Call it on an image. Threads may share it.

    It can be pickled, and survives a fork: the other process loads the model again, at its first call.
    """

    def __init__(self, sources: Sequence[str], choices: Choices) -> None:
        self._choices, self._closed, self._opening = choices, False, threading.Lock()
        self._handle: Handle | None = self._open(sources)
        self._sources = [str(Path(s).absolute()) if Path(s).suffix else s for s in sources]  # for other processes
        self._known = self._models()
        with self._handle as engine:
            libpnen.pnen_get_info(engine, info := libpnen.Info(ctypes.sizeof(libpnen.Info)))
        self.name = os.fsdecode(info.name)
        self.tasks = tuple(model["task"] for model in self._known)
        self.scale = info.scale
        self.strengths: tuple[float, float] = info.min_strength, info.max_strength
        """The least and the greatest."""
        self.memory_frames: int = info.memory_frames
        """How many frames of a clip a model with memory needs to settle, or 0."""

    def _open(self, sources: Sequence[str]) -> Handle:
        paths = (ctypes.c_char_p * len(sources))(*map(os.fsencode, sources))
        return Handle(libpnen.open_engine, libpnen.pnen_close, paths, len(paths), self._choices.for_libpnen())

    def _engine_handle(self) -> Handle:
        if not (handle := self._handle):
            with self._opening:
                if self._closed:
                    raise PnenError("the engine is closed")
                for model in self._known:
                    libpnen.check(libpnen.check_fork(model["backend"].encode()))
                handle = self._handle = self._handle or self._open(self._sources)
        return handle

    def _models(self) -> list[dict[str, str]]:
        """What runs each; without a handle, what did."""
        if not (handle := self._handle):
            return self._known
        models, info = [], libpnen.Info(ctypes.sizeof(libpnen.Info))
        with handle as engine:
            for index in range(len(self._sources)):
                libpnen.pnen_get_model_info(engine, index, info)
                fields = ("task", "backend", "precision", "file", "fallback")
                models.append({name: os.fsdecode(getattr(info, name) or b"") for name in fields})
        return models

    def _each(self, field: str, separator: str = ",") -> str:
        return separator.join(dict.fromkeys(model[field] for model in self._models() if model[field]))

    @property
    def backend(self) -> str:
        return self._each("backend")

    @property
    def precision(self) -> str:
        """That of the variant that ran the last picture."""
        return self._each("precision")

    @property
    def fallback(self) -> str | None:
        """Why something other than the expected variant is running, if so."""
        return self._each("fallback", "; ") or None

    def _run(self, engine: int, inputs: bytes, outputs: bytes, how: libpnen.Settings) -> int:
        return libpnen.pnen_process_pictures(engine, inputs, outputs, len(inputs) // libpnen.PICTURE.size, how)

    def _run_on_device(self, engine: int, *arguments: object) -> int:
        return libpnen.pnen_process_on_device(engine, *arguments)

    def clip(self) -> "Clip":
        """For the frames of one video, in order. A model with memory draws on those before."""
        return Clip(self)

    def close(self) -> None:
        """Free the model and its buffers, once the calls that are under way have ended."""
        self._known, self._closed, handle, self._handle = self._models(), True, self._handle, None
        if handle:
            handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": self._models(), "_handle": None, "_opening": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _opening=threading.Lock())

    def __repr__(self) -> str:
        running = (f"{model['backend']} {model['precision']} ({model['file']})" for model in self._models())
        return f"<Engine {self.name} on {', '.join(running)}>"


class Clip(Processor):
    """Call it as an engine, on one frame after the other. A frame of another size starts afresh."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.scale, self._turn = engine, engine.scale, threading.RLock()
        with self._engine_handle() as address:
            self._handle = Handle(libpnen.pnen_open_clip, libpnen.pnen_close_clip, address)

    def _engine_handle(self) -> Handle:
        return self._engine._engine_handle()

    def _run(self, engine: int, inputs: bytes, outputs: bytes, how: libpnen.Settings) -> int:
        size = libpnen.PICTURE.size
        frames = ((inputs[at : at + size], outputs[at : at + size]) for at in range(0, len(inputs), size))
        with self._turn, self._handle as clip:
            return next(filter(None, (libpnen.pnen_process_frame(clip, *ends, how) for ends in frames)), libpnen.OK)

    def _run_on_device(self, engine: int, *arguments: object) -> int:
        with self._turn, self._handle as clip:
            return libpnen.pnen_process_frame_on_device(clip, *arguments)

    def restart(self) -> None:
        """After a seek: the next frame does not follow the last."""
        with self._turn, self._handle as clip:
            call(libpnen.pnen_restart_clip, clip)
