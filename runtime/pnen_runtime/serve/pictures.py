"""A picture file in and a picture file out, by the code of `pnen-infer`."""

import io
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from starlette.exceptions import HTTPException

from ..batch.jobs import Settings
from ..batch.models import Models
from ..batch.one_file import process_in_memory
from ..images import formats
from ..images.formats import Format
from ..images.limits import TooManyPixels
from ..images.picture import Frames, Picture
from ..images.reading import open_stream
from ..images.writing import encode_picture
from ..pixels.sizing import height_at
from ..video import signatures
from .bodies import Body
from .lanes import ModelInTurn, Task, padded
from .replies import Reply

_NAME = "the picture"
_HEADER_BYTES = 3000
"""nginx takes 4 KiB of a reply's headers."""
_MOST_NOTICES = 50
_SUBTYPES = {"JPEG XL": "jxl", "JPEG 2000": "jp2", "J2K": "j2c", "TGA": "x-tga"}


def options_of(given: Mapping[str, str], models: Models) -> tuple[Settings, Format | None]:
    """From a query or a form, where an empty value counts as none. Raises ValueError or PnenError."""
    if unknown := given.keys() - {"strength", "width", "format", "quality"}:
        raise ValueError(f"there is no option {min(unknown)[:40]!r}; there are strength, width, format and quality")

    def number(name: str, kind: Callable[[str], Any], least: float, most: float, expected: str) -> Any:
        if not given.get(name):
            return None
        with suppress(ValueError):
            if least <= (value := kind(given[name])) <= most:
                return value
        raise ValueError(f"{name} must be {expected}, got {given[name][:40]!r}")

    strength = number("strength", float, -math.inf, math.inf, "a number")
    models.check(effects := {"strength": 1.0 if strength is None else strength})
    width = number("width", int, 1, 2**31, "a whole number of pixels")
    quality = number("quality", int, 1, 100, "a whole number from 1 to 100")
    format = formats.for_writing(given["format"][:40], animation=True) if given.get("format") else None
    return Settings(quality, width=width, effects=effects), format


def process(models: Models, query: Mapping[str, str], body: Body, task: Task) -> Reply:
    settings, format = options_of({**body.fields, **query}, models)
    source = _sized(_opened(body.data, models.scale, task), models.scale, settings.width, task)
    model = ModelInTurn(models, settings.effects, source, task)
    result = process_in_memory(source, model, settings, format, _NAME, task.report)
    headers = {
        "content-disposition": f'inline; filename="result{result.format.extensions[0]}"',
        "pnen-notices": _in_one_line(result.notices),
        "server-timing": f"engine;dur={1000 * result.seconds:.1f}",
    }
    return Reply([result.data], _media_type(result.format), headers)


def preview(body: Body, task: Task) -> Reply:
    """A file's first picture as a PNG, for the page to show what a browser cannot."""
    source = _opened(body.data, 1, task)
    picture = source if isinstance(source, Picture) else next(source.read())
    return Reply([encode_picture(picture, formats.PNG, None)[0]], "image/png")


def _opened(data: bytes, scale: int, task: Task) -> Picture | Frames:
    """Decodes only what fits the task's lane, and refuses at once what fits none."""
    if not formats.by_content(data[: formats.HEAD_BYTES]) and signatures.starts_like_clip(
        data[: signatures.HEAD_BYTES]
    ):
        raise HTTPException(415, "the body is video or sound, and only pictures are served; pnen-infer takes video")
    limit = min(task.limits.pixels, task.limits.result_pixels // scale**2)
    reason = f" for a result {scale} times as wide" if limit < task.limits.pixels else ""
    if (room := task.lane.pixels / scale**2) < limit:
        try:
            if isinstance(source := _decoded(data, int(room)), Picture):
                return source  # frames are decoded later, and must not keep this lower limit
        except TooManyPixels as error:
            if error.needs <= limit:
                task.claim(max(error.needs * scale**2, task.lane.pixels + 1))
    try:
        if isinstance(source := _decoded(data, limit), Frames):
            if source.pixels > limit:
                raise TooManyPixels(f"its {source} come to {source.pixels:,} pixels, past the limit of {limit:,}")
            task.claim(source.pixels * scale**2)
    except TooManyPixels as error:
        raise TooManyPixels(f"{error}{reason} (--max-pixels)") from error
    return source


def _decoded(data: bytes, max_pixels: int) -> Picture | Frames:
    with io.BytesIO(data) as file:  # closed, since tifffile keeps it until the next garbage collection
        return open_stream(file, _NAME, max_pixels=max_pixels)


def _sized(source: Picture | Frames, scale: int, width: int | None, task: Task) -> Picture | Frames:
    """Holds the result, with all its frames, to the limit and to the task's lane. That needs a decoded picture."""
    count, limit = source.count if isinstance(source, Frames) else 1, task.limits.result_pixels

    def checked(picture: Picture) -> Picture:
        if (resized := count * width * height_at(width, picture.size) if width else 0) > limit:
            raise TooManyPixels(f"that width gives {resized:,} pixels, past the limit of {limit:,} (--max-pixels)")
        task.claim(max(resized, count * padded(*picture.size) * scale**2))
        return picture

    return checked(source) if isinstance(source, Picture) else replace(source, read=lambda: map(checked, source.read()))


def _media_type(format: Format) -> str:
    return "image/" + (
        "x-portable-anymap" if format.module == "pnm" else _SUBTYPES.get(format.name, format.name.lower())
    )


def _in_one_line(notices: tuple[str, ...]) -> str:
    """A JSON list in printable ASCII, whatever a file's metadata put into them."""
    line, kept = json.dumps(notices), min(len(notices), _MOST_NOTICES)
    while len(line) > _HEADER_BYTES:
        kept -= 1
        line = json.dumps([*notices[:kept], f"and {len(notices) - kept} more"])
    return line
