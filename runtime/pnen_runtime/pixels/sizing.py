"""Bringing a result to the size that the user asked for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def planes_of(pixels: Any) -> Sequence[NDArray[Any]]:
    """Those of a `Frame`, or an array as its one plane. The first has the picture's size."""
    return getattr(pixels, "planes", [pixels])


def height_at(width: int, size: tuple[int, int], step: int = 1) -> int:
    """The multiple of `step` that best keeps the aspect of `size`, a width and a height."""
    return max(1, int(size[1] * width / size[0] / step + 0.5)) * step


def sampled(pixels: NDArray[Any], height: int, width: int) -> NDArray[Any]:
    """The nearest pixel for each new one."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip((height, width), pixels.shape, strict=False)
    )
    return pixels[rows][:, columns]


def resized(pixels: NDArray[Any], height: int, width: int) -> NDArray[Any]:
    """An H×W or H×W×C image, of the same type. With 2 or 4 channels the last is alpha."""
    if pixels.shape[:2] == (height, width):
        return pixels
    planes = list(np.atleast_3d(pixels).transpose(2, 0, 1))
    has_holes = len(planes) in (2, 4) and planes[-1].min() < planes[-1].max()
    result = _by_opacity(planes, height, width) if has_holes else (_filtered(each, height, width) for each in planes)
    output = np.empty((height, width, len(planes)), pixels.dtype)
    for channel, plane in enumerate(result):
        output[..., channel] = plane if pixels.dtype.kind == "f" else plane.clip(0, np.iinfo(pixels.dtype).max).round()
    return output if pixels.ndim == 3 else output[..., 0]


def side_by_side(before: NDArray[Any], after: NDArray[Any]) -> NDArray[Any]:
    """Input on the left, result on the right. A smaller input is enlarged without smoothing, to show it as it is."""
    fitted = (sampled if len(before) <= len(after) else resized)(before, after.shape[0], after.shape[1])
    return np.concatenate([fitted, after], axis=1)


def _by_opacity(planes: list[NDArray[Any]], height: int, width: int) -> Iterator[NDArray[np.float32]]:
    """Each colour counts by its opacity, or a hidden one would bleed into those that show."""
    *colours, alpha = planes
    opacity, opaque = _filtered(alpha, height, width), float(alpha.max())
    shows = opacity > opaque / 255
    for plane in colours:
        weighted = _filtered(plane * alpha.astype(np.float32), height, width)
        yield np.divide(weighted, opacity, out=sampled(plane, height, width).astype(np.float32), where=shows)
    yield opacity.clip(0, opaque)


def _filtered(plane: NDArray[Any], height: int, width: int) -> NDArray[np.float32]:
    from PIL import Image

    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize((width, height), Image.Resampling.LANCZOS))
