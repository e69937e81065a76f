"""Standard streams that commands can rely on: open, and taking all that they are given."""

import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any


class _WholeWriter(io.BufferedIOBase):
    """A raw stream, such as stdout with PYTHONUNBUFFERED, may take only a part of a write. This goes on to the end.

    It keeps nothing back, so an error is raised by the write that caused it, and not again as Python exits.
    """

    def __init__(self, raw: Any) -> None:
        self._raw = raw

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            if (taken := self._raw.write(rest)) is None:  # the other program made the pipe non-blocking
                select.select([], [self._raw], [])
            rest = rest[taken:]
        return len(whole)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return bool(self._raw.isatty())

    def fileno(self) -> int:
        return int(self._raw.fileno())


@contextmanager
def reliable_streams() -> Iterator[None]:
    """A stdin or stdout that was closed stays None, for those who need it to say so. `print` then does nothing."""
    _occupy_closed_descriptors()
    with ExitStack() as stack:
        if sys.stderr is None:  # `print` would take that for stdout
            stack.enter_context(redirect_stderr(stack.enter_context(open(os.devnull, "w"))))  # noqa: PTH123
        if (buffer := getattr(sys.stdout, "buffer", None)) is not None:
            sys.stdout.flush()
            encoding = sys.stdout.encoding
            # A character that the locale lacks is no reason to fail.
            errors = sys.stdout.errors if encoding.lower() == "utf-8" else "backslashreplace"
            whole: Any = _WholeWriter(getattr(buffer, "raw", buffer))
            stack.enter_context(redirect_stdout(io.TextIOWrapper(whole, encoding, errors, write_through=True)))
        yield


def _occupy_closed_descriptors() -> None:
    """Or the next file to be opened gets the number, and with it whatever a library prints."""
    with suppress(OSError):
        while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
            pass
        os.close(descriptor)
