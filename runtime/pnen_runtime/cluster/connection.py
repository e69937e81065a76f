"""Handing calls to a Dask scheduler, and keeping them from the workers that cannot do them."""

import logging
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

from ..batch.jobs import RunFailed
from ..errors import PnenError, first_line

log = logging.getLogger("pnen")

SECONDS_TO_ANSWER = 5
SECONDS_WITHOUT_WORKERS = 30
_SECONDS_BETWEEN_LOOKS = 1


class Unfit(Exception):
    """A worker lacks what the run needs. The message follows its name."""


class WorkersDied(PnenError):
    """Dask has given up on a call, since each worker that took it died."""


@contextmanager
def connect(address: str) -> Iterator["Workers"]:
    try:
        from distributed import Client
    except ImportError as error:
        raise PnenError("--cluster needs Dask: install pnen with the extra [cluster]") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # each failure gets one line of ours
    connected: Future[Any] = Future()

    def attempt() -> None:
        try:
            connected.set_result(Client(address, timeout=SECONDS_TO_ANSWER, set_as_default=False, name="pnen-infer"))
        except Exception as error:  # what is no scheduler may answer anything
            connected.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()  # Dask waits for ever on a port that is open but silent
    try:
        client = connected.result(SECONDS_TO_ANSWER + 1)
    except Exception as error:
        cause = first_line(error.__cause__ or error).rpartition(": ")[2] if connected.done() else "it is silent"
        raise PnenError(f"no Dask scheduler answers at {address}: {cause}") from error
    try:
        yield Workers(client, address)
    finally:
        with suppress(Exception):
            client.close(timeout=1)


def _entry() -> Callable[[bytes], tuple[str, str, bool, Any]]:
    """A local function travels as code. So the scheduler needs no pnen, and a worker without it can say so."""

    def pnen(call: bytes) -> tuple[str, str, bool, Any]:
        from distributed import get_worker

        who = get_worker().address, str(get_worker().name)
        try:
            function = pickle.loads(call)
        except Exception as error:
            return *who, False, f"lacks this version of pnen ({error})"
        try:
            return *who, True, pickle.dumps((function(), None))
        except Exception as error:
            if type(error).__name__ == "Unfit":
                return *who, False, str(error)
            return *who, True, pickle.dumps((error, error.__cause__ if isinstance(error.__cause__, OSError) else None))

    return pnen


class Workers:
    """Calls are taken in the order in which they were given. Dask runs those of a worker that dies again."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._entry, self._order = client, address, _entry(), count()
        self._running: dict[Any, tuple[Any, bytes, int]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._unfit: set[str] = set()
        self._threads: dict[str, int] = {}
        """Of each worker that is not known to be unfit."""
        self._looked = -float("inf")
        self._alone_since: float | None = None

    def __len__(self) -> int:
        """The calls that are under way."""
        return len(self._running)

    @property
    def threads(self) -> int:
        self._look()
        return max(1, sum(self._threads.values()))

    def submit(self, tag: Any, function: Callable[[], Any]) -> None:
        self._send(tag, pickle.dumps(function), next(self._order))

    def _send(self, tag: Any, call: bytes, number: int) -> None:
        only = {"workers": list(self._threads), "allow_other_workers": True} if self._unfit else {}
        try:
            future = self._client.submit(self._entry, call, pure=False, priority=-number, **only)
        except Exception as error:
            raise RunFailed(f"the Dask scheduler at {self._address} no longer answers") from error
        self._running[future] = tag, call, number
        future.add_done_callback(self._finished.put)

    def next_result(self) -> tuple[Any, Any]:
        """The tag of a call that has ended, and what it returned or raised."""
        while True:
            self._look()
            with suppress(queue.Empty):
                if (future := self._finished.get(timeout=_SECONDS_BETWEEN_LOOKS)) in self._running:
                    tag, call, number = self._running.pop(future)
                    if (result := self._result(future)) is not None:
                        return tag, result[0]
                    self._send(tag, call, number)

    def _result(self, future: Any) -> tuple[Any] | None:
        """None if another worker must try."""
        from distributed import KilledWorker

        try:
            address, name, is_fit, result = future.result()
        except KilledWorker:
            return (WorkersDied("each worker that took it died, perhaps for want of memory"),)
        except Exception as error:
            self._look(at_once=True)
            raise RunFailed(f"the cluster at {self._address} failed: {first_line(error)}") from error
        if is_fit:
            value, cause = pickle.loads(result)
            if cause:  # which tells a full disk
                value.__cause__ = cause
            return (value,)
        if address not in self._unfit:
            log.warning("worker %s is not used: it %s", address if name == address else f"{name} ({address})", result)
        self._unfit.add(address)
        self._look(at_once=True)
        return None

    def cancel(self) -> None:
        with suppress(Exception):
            self._client.cancel(list(self._running))
        self._running.clear()

    def _look(self, at_once: bool = False) -> None:
        """Workers come and go."""
        if (now := time.monotonic()) - self._looked < _SECONDS_BETWEEN_LOOKS and not at_once:
            return
        try:
            threads = self._client.nthreads(callback_timeout=4 * SECONDS_TO_ANSWER)
        except Exception as error:
            raise RunFailed(f"the Dask scheduler at {self._address} no longer answers") from error
        self._looked, self._threads = now, {name: n for name, n in threads.items() if name not in self._unfit}
        if threads and not self._threads:
            raise RunFailed(f"no worker at {self._address} has the files and the model")
        if not threads and self._alone_since is None:
            log.info("waiting for a worker to join %s", self._address)
        self._alone_since = None if threads else self._alone_since or now
        if now - (self._alone_since or now) > SECONDS_WITHOUT_WORKERS:
            raise RunFailed(f"{self._address} has had no worker for {SECONDS_WITHOUT_WORKERS} s")
