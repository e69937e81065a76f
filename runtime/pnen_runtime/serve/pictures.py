"""A picture file in and a picture file out, by the code of `pnen-infer`."""

import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from starlette.exceptions import HTTPException

from ..batch.calling import JobModel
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
from .lanes import LEAST_SIDE, Task
from .replies import Reply

_NAME = "the picture"
_HEADER_BYTES = 3000
"""nginx takes 4 KiB of a reply's headers."""
_SUBTYPES = {"JPEG XL": "jxl", "JPEG 2000": "jp2", "J2K": "j2c", "TGA": "x-tga"}


def options_of(given: Mapping[str, str], models: Models) -> tuple[Settings, Format | None]:
    """From a query or a form, where an empty value counts as none. Raises ValueError or PnenError."""
    if unknown := given.keys() - {"strength", "width", "format", "quality"}:
        raise ValueError(f"there is no option {min(unknown)[:40]!r}; there are strength, width, format and quality")

    def number(name: str, kind: Callable[[str], Any], least: float, most: float, expected: str) -> Any:
        try:
            if not given.get(name) or least <= kind(given[name]) <= most:
                return kind(given[name]) if given.get(name) else None
        except ValueError:
            pass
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
    model = _ModelInTurn(models, settings.effects, source, task)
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


class _ModelInTurn(JobModel):
    def __init__(self, models: Models, effects: Mapping[str, Any], source: Picture | Frames, task: Task) -> None:
        super().__init__(models, effects, source, task.cancel)
        self._task, self.progress = task, task.report if isinstance(source, Picture) else None

    def __call__(self, *arguments: Any) -> Any:
        with self._task.turn():
            return super().__call__(*arguments)


def _opened(data: bytes, scale: int, task: Task) -> Picture | Frames:
    """Decodes only what fits the task's lane, and refuses at once what fits none."""
    if not formats.by_content(data[: formats.HEAD_BYTES]) and signatures.starts_like_clip(
        data[: signatures.HEAD_BYTES]
    ):
        raise HTTPException(415, "the body is video or sound, and only pictures are served; pnen-infer takes video")
    limit = min(task.limits.pixels, task.limits.result_pixels // scale**2)
    if (room := task.lane.pixels / scale**2) < limit:
        try:
            return open_stream(io.BytesIO(data), _NAME, max_pixels=int(room))
        except TooManyPixels as error:
            if error.needs <= limit:
                task.claim(max(error.needs * scale**2, task.lane.pixels + 1))
    try:
        return open_stream(io.BytesIO(data), _NAME, max_pixels=limit)
    except TooManyPixels as error:
        reason = f" for a result {scale} times as wide" if limit < task.limits.pixels else ""
        raise TooManyPixels(f"{error}{reason} (--max-pixels)") from error


def _sized(source: Picture | Frames, scale: int, width: int | None, task: Task) -> Picture | Frames:
    """Holds all its frames together to the limits and to the task's lane, at the size that they are to have."""
    count = source.count if isinstance(source, Frames) else 1

    def claim(pixels: int, limit: int, what: str) -> None:
        if pixels > limit:
            raise TooManyPixels(f"{what} {pixels:,} pixels, past the limit of {limit:,} (--max-pixels)")

    def checked(picture: Picture) -> Picture:
        resized = count * width * height_at(width, picture.size) if width else 0
        claim(resized, task.limits.result_pixels, "at that width, the result would have")
        task.claim(max(resized, count * math.prod(max(side, LEAST_SIDE) for side in picture.size) * scale**2))
        return picture

    def read() -> Iterator[Picture]:
        assert isinstance(source, Frames)
        return map(checked, source.read())

    if isinstance(source, Picture):
        return checked(source)
    claim(source.pixels, task.limits.pixels, f"its {source} come to")
    claim(source.pixels * scale**2, task.limits.result_pixels, f"the results of its {source} would come to")
    return replace(source, read=read)


def _media_type(format: Format) -> str:
    return "image/" + (
        "x-portable-anymap" if format.module == "pnm" else _SUBTYPES.get(format.name, format.name.lower())
    )


def _in_one_line(notices: tuple[str, ...]) -> str:
    """A JSON list in printable ASCII, whatever a file's metadata put into them."""
    kept = list(notices)
    while (
        len(line := json.dumps(kept + [f"and {len(notices) - len(kept)} more"] * (len(kept) < len(notices))))
        > _HEADER_BYTES
    ):
        del kept[min(len(kept) - 1, 50) :]
    return line
