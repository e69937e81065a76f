"""A request's body, read into memory within the limits. None of it reaches the disk."""

import asyncio
import io
import zlib
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field

from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from .limits import MIB


@dataclass(frozen=True)
class Body:
    data: bytes
    fields: dict[str, str] = field(default_factory=dict)
    """Those of a form, beside its file."""


class _FormParser(MultiPartParser):
    spool_max_size = 0  # which is no limit


async def read_body(request: Request, hold: Callable[[int], None]) -> Body:
    """`hold` is told each size that it reaches or declares, and raises if that is too much."""
    hold(int(request.headers.get("content-length", 0)))
    pieces = _pieces(request, hold)
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        whole = io.BytesIO()
        async for piece in pieces:
            whole.write(piece)
        return Body(whole.getvalue())
    try:
        form = await _FormParser(request.headers, pieces, max_files=1, max_fields=16).parse()
    except (MultiPartException, ValueError) as error:
        raise HTTPException(400, f"the form cannot be read: {getattr(error, 'message', error)}") from error
    fields = {name: value for name, value in form.multi_items() if isinstance(value, str)}
    for _, value in form.multi_items():
        if not isinstance(value, str):
            with value.file as file:
                return Body(file.read(), fields)
    raise HTTPException(400, "the form holds no file; with curl, write -F file=@photo.jpg")


async def _pieces(request: Request, hold: Callable[[int], None]) -> AsyncGenerator[bytes, None]:
    encoding, size = request.headers.get("content-encoding", "identity").lower(), 0
    if encoding not in ("identity", "gzip", "deflate"):
        raise HTTPException(415, "the Content-Encoding may be gzip or deflate")
    async for piece in request.stream() if encoding == "identity" else _unpacked(request):
        hold(size := size + len(piece))
        yield piece


async def _unpacked(request: Request) -> AsyncGenerator[bytes, None]:
    unpacker = zlib.decompressobj(32 + zlib.MAX_WBITS)  # with either header
    try:
        async for packed in request.stream():
            while piece := unpacker.decompress(packed, MIB):
                yield piece
                packed = unpacker.unconsumed_tail
                await asyncio.sleep(0)
            if unpacker.unused_data:
                raise zlib.error("there is more after its end")
        if not unpacker.eof:
            raise zlib.error("it is cut short")
    except zlib.error as error:
        raise HTTPException(400, f"the body cannot be unpacked: {error}") from error
