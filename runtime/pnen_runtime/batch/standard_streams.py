"""Standard input and output, in the place of a job's files."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from ..errors import PnenError, first_line


@contextmanager
def standard_input() -> Iterator[BinaryIO]:
    try:
        yield sys.stdin.buffer
    except OSError as error:
        raise PnenError(f"cannot read standard input: {first_line(error)}") from error


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        raise PnenError(f"cannot write to standard output: {first_line(error)}") from error
