"""The exceptions that pnen raises for a failure that the user can act on."""


class PnenError(Exception):
    """A file, device or setting cannot be used. The message is one line that names the cause."""


class Cancelled(PnenError):
    """The caller's `cancel` was set. The engine can be used again."""


class Unavailable(PnenError):
    """This machine was never set up for a back end. Unlike a failure, passing over it is no fallback."""


class WrongMachine(PnenError):
    """A plan was made for another GPU or library. That is a fallback, but no fault of the plan."""


class OutOfMemory(PnenError, MemoryError):
    """A smaller tile may work."""


class NoExport(PnenError):
    """The file holds a network that has yet to be exported."""


def first_line(error: BaseException) -> str:
    """The gist of another library's error, short enough for a one-line message."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    lines = str(error).strip().splitlines()
    line = lines[0] if lines else type(error).__name__
    return line if len(line) <= 300 else f"{line[:100]} … {line[-200:]}"  # onnxruntime ends with the cause
