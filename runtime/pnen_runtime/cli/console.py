"""What every command shares: notices on stderr, one-line errors and exit statuses."""

import glob
import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

import click

from ..errors import PnenError, first_line
from .parsing import Command
from .stopping import Stopped, stop_signals
from .streams import reliable_streams

log = logging.getLogger("pnen")

_OPTIONAL = ("torch", "onnx", "scipy", "cv2", "tensorboard", "starlette", "uvicorn", "msgspec", "prometheus_client")
_EXTRAS = {"pnen-export": "export", "pnen-info": "export", "pnen-bench": "export,train", "pnen-serve": "serve"}


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(self.format(record))


def _say(line: str) -> None:
    with suppress(OSError):  # the work goes on though nobody listens
        if "tqdm" in sys.modules:  # print above a progress bar, not through it
            sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
        else:
            print(line, file=sys.stderr)


def invoke(command: Command, argv: Sequence[str] | None, patience: float | None = None) -> int:
    """Parse `argv` and do the work. Returns 0 when done and 1 when it failed; wrong usage exits with 2.

    `patience` is the most seconds that it may take to stop, once a signal has asked it to.
    """
    if argv is None:
        argv = expand_wildcards(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
    with reliable_streams(), stop_signals(patience):
        return _invoke(command, argv)


def expand_wildcards(words: Sequence[str]) -> list[str]:
    """As a Unix shell does, and those of Windows do not. Brackets are common in names there, and match themselves."""

    def matches(word: str) -> list[str]:
        is_pattern = not word.startswith("-") and ("*" in word or "?" in word)
        return sorted(glob.glob(word.replace("[", "[[]"), recursive=True)) if is_pattern else []  # noqa: PTH207

    return [each for word in words for each in matches(word) or [word]]


def _invoke(command: Command, argv: Sequence[str]) -> int:
    name = str(command.name)
    variable = f"_{name}_COMPLETE".replace("-", "_").upper()
    if instruction := os.environ.get(variable):
        from .completion import complete

        return _reporting(name, lambda: complete(command, variable, instruction))

    def work() -> int:
        with command.make_context(name, list(argv)) as context:
            return command.invoke(context)

    try:
        return _reporting(name, work)
    except click.exceptions.Exit as done:  # --help or --version
        raise SystemExit(done.exit_code) from None
    except click.UsageError as error:
        usage = command.get_usage(command.context_class(command, info_name=name, **command.context_settings))
        _say(f"{usage}\n{name}: error: {' '.join(error.format_message().splitlines())}")
        raise SystemExit(2) from None


def _reporting(name: str, work: Callable[[], int]) -> int:
    handler, level = _Notices(), log.level
    handler.setFormatter(logging.Formatter(f"{name}: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return work()
    except PnenError as error:
        log.error("error: %s", error)
    except ModuleNotFoundError as error:
        if (package := (error.name or "").partition(".")[0]) not in _OPTIONAL:
            raise
        extra = _EXTRAS.get(name, "train")
        log.error("error: %s is not installed; install pnen with the extra [%s]", package, extra)
    except BrokenPipeError:
        pass  # as after `| head`, which has had all that it wanted
    except OSError as error:
        log.error("error: %s%s", f"{error.filename}: " if error.filename else "", first_line(error))
    except MemoryError:
        log.error("error: out of memory")
    except KeyboardInterrupt as stop:
        log.error("interrupted")
        return stop.status if isinstance(stop, Stopped) else 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 1
