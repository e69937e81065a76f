"""The part of an engine that belongs to one process, and what becomes of it in a pickle or a fork."""

import ctypes
import os
import threading
from typing import Any
from weakref import WeakSet

from ..backends.base import Backend
from ..errors import PnenError
from ..exports.manifest import Variant

GPU_BACKENDS = ("tensorrt", "cuda", "webgpu")

_slots: "WeakSet[Slot]" = WeakSet()
_gpu_owner: int | None = None
"""The process that first ran on the GPU. Its forks inherit this, and a driver that they cannot use."""


class Slot:
    """Holds an open back end, and the lock for taking turns on it. In any other process it arrives empty."""

    def __init__(self, closed: bool = False) -> None:
        self.lock, self.closed = threading.RLock(), closed
        self.backend: Backend | None = None
        _slots.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slot, (self.closed,)

    def empty(self) -> None:
        backend, self.backend = self.backend, None
        if backend:
            backend.close()


def claim_device(variant: Variant) -> None:
    """Note that `variant` runs in this process, or raise PnenError if a fork has ruled that out."""
    global _gpu_owner
    if variant.backend not in GPU_BACKENDS:
        return
    if (_gpu_owner := _gpu_owner or os.getpid()) != os.getpid():
        raise PnenError(
            f"{variant.backend} cannot run in a process that was forked after the GPU was used: start workers with "
            "multiprocessing.get_context('spawn'), or load the model only in them"
        )


def _abandon_backends() -> None:
    """A fork has none of the threads that a back end waits for when it is freed, so it must never be, even at exit."""
    for slot in _slots:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(slot.backend))
        slot.lock, slot.backend = threading.RLock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_backends)
