"""What a request is answered with, as plain data."""

import json
import logging
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from ..batch.calling import ModelFailed
from ..errors import OutOfMemory, PnenError
from ..images.limits import TooManyPixels
from .limits import MIB

log = logging.getLogger("pnen")


@dataclass(frozen=True)
class Reply:
    parts: Sequence[bytes | memoryview]
    media_type: str
    headers: Mapping[str, str] = field(default_factory=dict)
    status: int = 200

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """In pieces, so that a slow client makes this wait, and no second copy piles up behind it."""
        headers = {"content-type": self.media_type, "content-length": str(self.size), **self.headers}
        raw = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": self.status, "headers": raw})
        for part in self.parts:
            for start in range(0, len(part), MIB):
                await send({"type": "http.response.body", "body": bytes(part[start : start + MIB]), "more_body": True})
        await send({"type": "http.response.body"})


def refusal(status: int, cause: str, headers: Mapping[str, str] | None = None) -> Reply:
    """In the form that the Open Inference Protocol gives errors."""
    return Reply([json.dumps({"error": cause}).encode()], "application/json", headers or {}, status)


def reply_to(error: Exception) -> Reply:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail, error.headers)
    if isinstance(error, MemoryError | OutOfMemory) or isinstance(error.__cause__, MemoryError):
        return refusal(503, "the server has not enough memory for this request")
    if isinstance(error, PnenError | ValueError):
        status = 500 if isinstance(error, ModelFailed) else 413 if isinstance(error, TooManyPixels) else 400
        return refusal(status, str(error))
    # Without its message, which may quote what was sent.
    log.error("unexpected %s at\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return refusal(500, f"unexpected {type(error).__name__}; the server's log says where")
