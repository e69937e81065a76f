"""What every request passes through: the check of access, safe headers, errors as JSON, and the count."""

import asyncio
import time
from collections.abc import Collection
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .access import Access
from .metrics import Metrics
from .replies import reply_to

_POLICY = "default-src 'self'; img-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
]
_LINGER_SECONDS = 5
_CLIENT_LEFT = 499


class Gateway:
    """`open_paths` need no token."""

    def __init__(self, app: ASGIApp, access: Access, open_paths: Collection[str], metrics: Metrics) -> None:
        self._app, self._access, self._open_paths, self._metrics = app, access, open_paths, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, start = Headers(scope=scope), time.perf_counter()
        exchange = _Exchange(receive, send, "transfer-encoding" in headers or headers.get("content-length", "0") != "0")
        try:
            self._access.check(headers, scope["path"] not in self._open_paths)
            await self._app(scope, exchange.receive, exchange.send)
        except Exception as error:
            await reply_to(error)(scope, exchange.receive, exchange.send)
        if scope["method"] == "POST":
            model = scope.get("path_params", {}).get("model", "")
            self._metrics.count(model, exchange.status if exchange.end else _CLIENT_LEFT, time.perf_counter() - start)
        await exchange.finish()


class _Exchange:
    """Holds back the end of a reply. Closing on a client that is still sending would lose it the cause of a refusal."""

    def __init__(self, receive: Receive, send: Send, has_body: bool) -> None:
        self._receive, self._send, self._unread, self.status, self.end = receive, send, has_body, 0, False

    async def receive(self) -> Message:
        message = await self._receive()
        self._unread = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            await self._send({**message, "headers": [*message["headers"], *_HEADERS]})
        else:
            await self._send({**message, "more_body": True})
            self.end = not message.get("more_body")

    async def finish(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                while self.end and self._unread:
                    await self.receive()
        if self.end:
            await self._send({"type": "http.response.body"})
