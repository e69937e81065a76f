"""Calling libpnen as its host: answering the questions of runtime/c/src/backends/host.h during a call."""

import contextlib
import ctypes
import io
import itertools
import logging
import os
import weakref
from collections.abc import Callable, Generator
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from threading import Event
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from . import libpnen
from .errors import Cancelled, OutOfMemory, PnenError, Unavailable

log = logging.getLogger("pnen")

Progress = Callable[[int, int], None]

PROGRESS, LOG, SERVES, GPU, TENSORRT, PACKAGE, PRELOAD, OPEN, RUN, FRAME, COMPUTE, CLOSE = range(12)
_STATUSES = {Unavailable: libpnen.UNAVAILABLE, OutOfMemory: libpnen.MEMORY}
TELL_PROGRESS, TELL_LOG = libpnen.address_of("tell_progress"), libpnen.address_of("tell_log")


class Runner(Protocol):
    """A back end in Python. One for frames has `run_frame`, `run_on_device` and `new_state` in the place of `run`."""

    max_side: int | None

    def run(self, batch: NDArray[np.float32], result: NDArray[np.float32]) -> None:
        """Fill N×C×sH×sW from N×C×H×W. Both are libpnen's memory, and last only for this call."""

    def close(self) -> None: ...


STAND_INS: dict[str, Callable[[libpnen.HostJob], Runner]] = {}
"""Back ends, by name, that Python opens in libpnen's place."""

_runners: dict[int, tuple[Any, int, int]] = {}
"""Each with the channels and the scale of its model, by the handle that libpnen has for it. Clips' states too."""
_handles = itertools.count(1)
_cancel = ContextVar[Event | None]("cancel", default=None)


def hand_over(runner: Runner, channels: int, scale: int) -> int:
    _runners[handle := next(_handles)] = runner, channels, scale
    return handle


def _floats(address: int, shape: tuple[int, ...]) -> NDArray[np.float32]:
    size = 4 * shape[0] * shape[1] * shape[2] * shape[3]
    return np.ndarray(shape, np.float32, memoryview((ctypes.c_char * size).from_address(address)))


def _package_folder(name: str) -> str:
    found = find_spec(name)
    return next(iter(found.submodule_search_locations or ()), "") if found else ""


def _run_frame(runner: Any, request: libpnen.Request) -> None:
    def move(source: int, target: int, compute: Callable[[], None]) -> None:
        call(libpnen.host_frame, request.input, source, target, compute=compute)

    on_device, handle, remembers, _ = request.numbers
    if remembers and not handle:
        handle = request.numbers[1] = hand_over(runner.new_state(), 0, 0)
    state = _runners[handle][0] if remembers else None
    if on_device:
        runner.run_on_device(request.input, request.output, request.strength, request.stream, state)
    else:
        runner.run_frame(move, request.strength, state)


def _serve(request: libpnen.Request) -> None:
    """The questions that are about back ends. A PnenError is such a one's failure, which libpnen may recover from."""
    question, text = request.question, (request.text or b"").decode()
    if question == RUN:
        (runner, channels, scale), (count, taken, height, width) = _runners[request.handle], request.numbers
        batch = _floats(request.input, (count, taken, height, width))
        runner.run(batch, _floats(request.output, (count, channels, height * scale, width * scale)))
    elif question == FRAME:
        _run_frame(_runners[request.handle][0], request)
    elif question == OPEN:
        job = libpnen.HostJob.from_address(request.input)
        runner = _opener(job)(job)
        request.handle, request.numbers[0] = hand_over(runner, job.channels, job.scale), runner.max_side or 0
    elif question == CLOSE:
        _runners.pop(request.handle)[0].close()
    elif question == GPU:
        ctypes.cast(request.output, ctypes.POINTER(libpnen.Gpu))[0] = _tensorrt().find_gpu().for_libpnen()
    elif question in (TENSORRT, PACKAGE):
        answer = _tensorrt().version_of(text) if question == TENSORRT else _package_folder(text)
        libpnen.Text.from_address(request.output).value = os.fsencode(answer)
    elif question == PRELOAD:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints what it misses, and stdout may be a picture
            import_module("onnxruntime").preload_dlls()


def _opener(job: libpnen.HostJob) -> Callable[[libpnen.HostJob], Runner]:
    if not job.content:
        return STAND_INS[job.backend.decode()]
    return _tensorrt().open_plan if job.builder else import_module(".openvino_package", __package__).open_graph


def heed_cancelling() -> None:
    """Raises once the `cancel` of the present call is set. A runner calls it while it waits."""
    if (cancel := _cancel.get()) and cancel.is_set():
        raise Cancelled("cancelled")


def _tensorrt() -> Any:
    return import_module(".tensorrt", __package__)


@dataclass
class _Call:
    progress: Progress | None
    compute: Callable[[], None] | None
    raised: BaseException | None = None
    """Ends the call, and is raised from it."""
    refusal: PnenError | None = None
    """The last failure of a back end."""

    def answer(self, request: libpnen.Request) -> int:
        question = request.question
        if self.raised and question != CLOSE:
            return libpnen.CANCELLED
        if question == PROGRESS:
            if self.progress:
                self.progress(request.numbers[0], request.numbers[1])
            heed_cancelling()
        elif question == LOG:
            log.log(request.numbers[0], "%s", os.fsdecode(request.text))
        elif question == SERVES:
            return libpnen.OK if request.text.decode() in STAND_INS else libpnen.UNAVAILABLE
        elif question == COMPUTE and self.compute:
            self.compute()
        else:
            try:
                _serve(request)
            except Cancelled:
                raise
            except PnenError as error:
                self.refusal = error
                status = _STATUSES.get(type(error), libpnen.BACKEND)
                return libpnen.fail_with(status, os.fsencode(str(error)))
        return libpnen.OK

    def answering(self) -> Generator[int, Any, None]:
        """Ctrl-C strikes as soon as Python runs again. In a function, that would be before its `try`, and ctypes would
        print the exception and drop it. A generator resumes inside its `try`."""
        status = libpnen.OK
        while True:
            try:
                while True:
                    status = self.answer((yield status)[0])
            except GeneratorExit:
                return
            except BaseException as error:
                self.raised, status = self.raised or error, libpnen.CANCELLED


def call(
    function: Callable[..., int | None],
    *arguments: object,
    progress: Progress | None = None,
    cancel: Event | None = None,
    compute: Callable[[], None] | None = None,
) -> None:
    """Call a function of libpnen that returns a status or nothing, and raise what went wrong."""
    state = _Call(progress, compute)
    next(answers := state.answering())
    before, token = libpnen.set_host(host := libpnen.Host(answers.send)), _cancel.set(cancel)
    try:
        status = function(*arguments)
        error = state.raised or (status and libpnen.last_error(status))
    finally:
        libpnen.set_host(before)
        _cancel.reset(token)
        del host
    if state.refusal and str(state.refusal) == str(error):
        error = state.refusal
    state.raised = state.refusal = None  # their tracebacks lead back here, and hold the pictures
    if error:
        try:
            raise error
        finally:
            del error  # and so does this one's


class Handle:
    """Something that libpnen has opened. `with` gives its address, and puts off its closing until the block ends."""

    def __init__(self, opener: Callable[..., int], closer: Callable[[int], None], *arguments: object) -> None:
        self._address, self._closed = ctypes.c_void_p(), False
        self._users: list[None] = []  # appending and popping need no lock, which a fork might find held
        self._free = weakref.finalize(self, call, closer, self._address)
        self._free.atexit = False  # another thread may still be inside a call then
        call(opener, *arguments, self._address)

    def __enter__(self) -> int:
        self._users.append(None)
        if self._closed:
            self.__exit__()
            raise PnenError("the engine is closed")
        return self._address.value or 0

    def __exit__(self, *exception: object) -> None:
        self._users.pop()
        if self._closed:
            self.close()

    def close(self) -> None:
        self._closed = True
        if not self._users:
            self._free()
