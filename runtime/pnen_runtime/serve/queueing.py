"""The life of a request that brings work: accepted or refused, read, run, and answered in time or cancelled."""

import asyncio
import ctypes
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message, Receive, Scope, Send

from .bodies import Body, read_body
from .lanes import Lanes, Task
from .limits import MIB, Limits
from .replies import Reply, refusal, reply_to

BodyWork = Callable[[Body, Task], Reply]


@dataclass(eq=False)
class _Place:
    task: Task
    request_id: str | None
    held: int = 0
    """Bytes."""


class Queue:
    """Only the event loop's thread may change it."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self._lanes = limits, Lanes()
        self._places: set[_Place] = set()
        self.held_bytes = 0
        self._resting: asyncio.TimerHandle | None = None

    def __len__(self) -> int:
        return len(self._places)

    def task_of(self, request_id: str) -> Task | None:
        return next((place.task for place in self._places if place.request_id == request_id), None)

    async def answer(self, work: BodyWork, scope: Scope, receive: Receive, send: Send) -> None:
        """An ASGI application, given `work`. A client that has left gets no answer."""
        if len(self) >= self.limits.queue:
            raise _busy(f"{self.limits.queue} requests are under way")
        self._places.add(place := _Place(Task(self.limits), Request(scope).headers.get("x-request-id")))
        deadline = asyncio.get_running_loop().time() + self.limits.seconds

        async def send_in_time(message: Message) -> None:
            async with asyncio.timeout(self.limits.silence):
                await send(message)

        try:
            try:
                async with asyncio.timeout_at(deadline):
                    reply = await self._reply(work, place, scope, receive)
            except TimeoutError:
                reply = refusal(504, f"the request is past the limit of {self.limits.seconds:g} s (--timeout)")
            except HTTPException as error:
                reply = reply_to(error)
            finally:
                place.task.cancel.set()
            self._resize(place, reply.size)
            async with asyncio.timeout_at(deadline + self.limits.silence):
                await reply(scope, receive, send_in_time)
        except (ClientDisconnect, TimeoutError):
            pass
        finally:
            self._resize(place, 0)
            self._places.remove(place)
            if self._resting:
                self._resting.cancel()
            self._resting = asyncio.get_running_loop().call_later(1, _give_memory_back)

    async def _reply(self, work: BodyWork, place: _Place, scope: Scope, receive: Receive) -> Reply:
        async def receive_in_time() -> Message:
            try:
                async with asyncio.timeout(self.limits.silence):
                    return await receive()
            except TimeoutError:
                raise HTTPException(408, f"the body stood still for {self.limits.silence:g} s") from None

        body = await read_body(Request(scope, receive_in_time), partial(self._hold, place))
        running = asyncio.ensure_future(self._lanes.run(partial(work, body), place.task))
        leaving = asyncio.ensure_future(_until_gone(receive))
        try:
            await asyncio.wait((running, leaving), return_when=asyncio.FIRST_COMPLETED)
        finally:
            running.cancel()
            leaving.cancel()
        if not running.done():
            raise ClientDisconnect
        if self.held_bytes > self.limits.held_bytes:  # a reply's size is not known before, so one may pass the limit
            raise _busy("large replies have yet to be read")
        return running.result()

    def _hold(self, place: _Place, size: int) -> None:
        if size > self.limits.body:
            raise HTTPException(413, f"the body is past the limit of {self.limits.body / MIB:g} MiB (--max-body)")
        if size > place.held:
            if self.held_bytes - place.held + size > self.limits.held_bytes:
                raise _busy(f"the requests under way would hold more than {self.limits.held_bytes / MIB:g} MiB")
            self._resize(place, size)

    def _resize(self, place: _Place, size: int) -> None:
        self.held_bytes, place.held = self.held_bytes - place.held + size, size


async def _until_gone(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def _give_memory_back() -> None:
    """glibc keeps the gaps that pictures leave in each thread's heap, and they add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _busy(cause: str) -> HTTPException:
    return HTTPException(429, f"the queue is full: {cause}; try again", {"retry-after": "1"})
