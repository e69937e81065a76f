"""What every command shares: notices on stderr, one-line errors and exit statuses."""

import io
import logging
import os
import sys
from collections.abc import Callable, Sequence

import click

from ..errors import PnenError, first_line
from .parsing import Command

log = logging.getLogger("pnen")

_OPTIONAL = ("torch", "onnx", "scipy", "cv2", "tensorboard")
_EXTRAS = {"pnen-export": "export", "pnen-info": "export", "pnen-bench": "export,train"}


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if "tqdm" in sys.modules:  # print above a progress bar, not through it
            sys.modules["tqdm"].tqdm.write(self.format(record), file=sys.stderr)
        else:
            print(self.format(record), file=sys.stderr)


def invoke(command: Command, argv: Sequence[str] | None) -> int:
    """Parse `argv` and do the work. Returns 0 when done and 1 when it failed; wrong usage exits with 2."""
    _tolerate_any_locale()
    name = str(command.name)
    variable = f"_{name}_COMPLETE".replace("-", "_").upper()
    if instruction := os.environ.get(variable):
        from .completion import complete

        return _reporting(name, lambda: complete(command, variable, instruction))

    def work() -> int:
        with command.make_context(name, list(sys.argv[1:] if argv is None else argv)) as context:
            return command.invoke(context)

    try:
        return _reporting(name, work)
    except click.exceptions.Exit as done:  # --help or --version
        raise SystemExit(done.exit_code) from None
    except click.UsageError as error:
        usage = command.get_usage(command.context_class(command, info_name=name, **command.context_settings))
        print(f"{usage}\n{name}: error: {' '.join(error.format_message().splitlines())}", file=sys.stderr)
        raise SystemExit(2) from None


def _tolerate_any_locale() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a character that the locale lacks is no reason to fail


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
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
    except OSError as error:
        log.error("error: %s%s", f"{error.filename}: " if error.filename else "", first_line(error))
    except MemoryError:
        log.error("error: out of memory")
    except KeyboardInterrupt:
        log.error("interrupted")
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 1
