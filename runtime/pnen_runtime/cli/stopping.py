"""Every signal that asks a command to stop acts as Ctrl-C, so that it leaves no unfinished file."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..atomic import remove_partial_files

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
)


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.status = 128 + number
        """As a shell reports a program that the signal killed."""


@contextmanager
def stop_signals(patience: float | None) -> Iterator[None]:
    """Raise Stopped in the block. If it has not ended `patience` seconds later, the process does.

    That is for threads which wait on a pipe, where no exception reaches them.
    """
    owner, timers, stopping = os.getpid(), [], False

    def give_up(status: int) -> None:
        remove_partial_files()
        os._exit(status)

    def handle(number: int, frame: object) -> None:
        nonlocal stopping
        if os.getpid() != owner and number != signal.SIGINT:  # a forked worker, which its parent ends like this
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if stopping and number != signal.SIGINT:  # a terminal that closes sends two
            return
        stopping, stop = True, Stopped(number)
        if patience is not None:
            timers.append(timer := threading.Timer(patience, give_up, [stop.status]))
            timer.start()
        raise stop

    # One that is ignored, as under nohup, or that the calling program handles, is left alone.
    usual = (signal.SIG_DFL, signal.default_int_handler)
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in numbers if signal.getsignal(number) in usual}
    try:
        yield
    finally:
        if stopping:
            remove_partial_files()  # of threads that a second Ctrl-C did not wait for
        for timer in timers:
            timer.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)
