"""The user's arrays: checking them, and running a network over one of any size, type and number of channels."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.base import OutOfMemory
from ..exports.spec import ModelSpec
from ..pixels.colours import has_alpha, is_opaque
from ..pixels.conversion import to_float, with_channels
from ..pixels.planes import all_finite, join_planes, split_planes
from ..pixels.transparency import backdrop_of, fill_hidden
from .tiling import Span, evened, plan_tiles

Network = Callable[[NDArray[np.float32]], NDArray[np.float32]]
"""1×C×H×W to a 1×C×sH×sW array that the caller may change."""

Progress = Callable[[int, int], None]


def checked(image: Any) -> NDArray[Any]:
    """`image` as an array that the engine takes, or ValueError."""
    array = np.asarray(image)
    if array.dtype.kind != "f" and (array.dtype.kind != "u" or array.dtype.itemsize > 2):
        raise ValueError(f"expected pixels of type uint8, uint16 or float in [0, 1], got {array.dtype}")
    if not (array.ndim == 2 or (array.ndim == 3 and 1 <= array.shape[2] <= 4)):
        raise ValueError(f"expected an image of shape H×W or H×W×C with 1 to 4 channels last, got {array.shape}")
    if array.size == 0:
        raise ValueError(f"expected an image of at least 1×1 pixels, got an empty one of shape {array.shape}")
    if array.dtype.kind == "f" and not all_finite(array):
        raise ValueError("expected finite pixel values, got NaN or infinity")
    return array


def run_tiled(
    network: Network,
    spec: ModelSpec,
    image: NDArray[Any],
    max_pixels: int,
    max_side: int | None = None,
    progress: Progress | None = None,
    one_shape: bool = False,
) -> NDArray[Any]:
    """An H×W×C image through `network`, in tiles within both limits. The result has the image's type.

    With `one_shape` the tiles are all alike, and a side may exceed its limit by less than `spec.align`.
    """
    height, width, channels = image.shape
    one_shape = one_shape and not spec.max_side  # such a graph pads every tile to one shape itself
    axes = plan_tiles(height, width, spec, max_pixels, max_side)
    tiles = list(product(*(evened(spans, spec.align) if one_shape else spans for spans in axes)))
    output = np.empty((height * spec.scale, width * spec.scale, channels), image.dtype)
    opaque = has_alpha(image) and is_opaque(image)  # then alpha needs no plane
    backdrop = None if opaque else backdrop_of(image)
    for done, (row, col) in enumerate(tiles):
        if progress:
            progress(done, len(tiles))
        try:
            _paste(output, _run_tile(network, spec, _gather(image, row, col, backdrop, opaque)), row, col, spec.scale)
        except MemoryError as error:
            raise OutOfMemory("out of memory") from error
    if progress:
        progress(len(tiles), len(tiles))
    return output


def _gather(
    image: NDArray[Any], row: Span, col: Span, backdrop: NDArray[np.float32] | None, opaque: bool
) -> NDArray[np.float32]:
    """What a tile reads, as C×H×W floats."""
    tile = image[row.read, col.read]
    planes = split_planes(tile, opaque)
    if backdrop is not None:
        fill_hidden(planes[:-1], tile[..., -1] > 0, backdrop, row.read.start, col.read.start)
    return planes


def _run_tile(network: Network, spec: ModelSpec, planes: NDArray[np.float32]) -> list[NDArray[np.float32]]:
    """The sH×sW planes of the result. Alpha goes through the network only to be enlarged."""
    colours, alphas = np.split(planes, [1 if len(planes) < 3 else 3])
    masks = [_enlarged_alpha(network, spec, alpha) if spec.scale > 1 else alpha for alpha in alphas]
    return [*_through(network, spec, colours), *masks]


def _through(network: Network, spec: ModelSpec, planes: NDArray[np.float32]) -> list[NDArray[np.float32]]:
    """A colour model takes grey as grey colour, and a grey model takes colour a channel at a time."""
    if len(planes) < spec.channels:
        coloured = network(planes.repeat(spec.channels, axis=0)[None])[0]
        return [with_channels(coloured.transpose(1, 2, 0), 1)[..., 0]]
    return [plane for group in np.split(planes, len(planes) // spec.channels) for plane in network(group[None])[0]]


def _enlarged_alpha(network: Network, spec: ModelSpec, alpha: NDArray[np.float32]) -> NDArray[np.float32]:
    """A pixel that equals its eight neighbours keeps its value, so that opaque stays opaque and clear stays clear."""
    (height, width), around, varies = alpha.shape, np.pad(alpha, 1, "edge"), np.zeros(alpha.shape, bool)
    for y, x in product(range(3), repeat=2):
        varies |= around[y : y + height, x : x + width] != alpha
    result = alpha.repeat(spec.scale, 1).repeat(spec.scale, 0)
    if varies.any():
        (drawn,) = _through(network, spec, alpha[None])
        np.copyto(result, drawn, where=varies.repeat(spec.scale, 1).repeat(spec.scale, 0))
    return result.clip(0, 1, out=result)


def _paste(output: NDArray[Any], result: list[NDArray[np.float32]], row: Span, col: Span, scale: int) -> None:
    """Write the kept part of a tile's result, fading it in over the tiles above and to the left.

    Where four tiles meet, a quarter of their difference can remain as a step. They differ by under a grey level.
    """

    def scaled(span: Span, origin: int) -> slice:
        return slice((span.write.start - origin) * scale, (span.write.stop - origin) * scale)

    old = output[scaled(row, 0), scaled(col, 0)]
    kept = [plane[scaled(row, row.read.start), scaled(col, col.read.start)] for plane in result]
    top, left = row.fade * scale, col.fade * scale
    for ys, xs in ((slice(top), slice(None)), (slice(top, None), slice(left))) if top or left else ():
        share = np.outer(row.weights(scale)[ys], col.weights(scale)[xs])
        for channel, new in enumerate(kept):
            before = to_float(old[ys, xs, channel])
            new[ys, xs] = before + share * (new[ys, xs] - before)
    join_planes(kept, old, opaque=len(kept) < output.shape[2])
