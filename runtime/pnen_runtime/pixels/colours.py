"""Taking the colours out of an image whose alpha is opaque, and giving them such an alpha again.

libpnen's loops do it at the speed of a copy, where it was built and the layout suits them.
"""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .planes import native_loops, rows_of, white

Pixels = NDArray[np.uint8]


def has_alpha(image: NDArray[Any]) -> bool:
    return image.shape[2] in (2, 4)


def is_opaque(image: NDArray[Any]) -> bool:
    """Of an H×W×C image with alpha."""
    if image.dtype in (np.uint8, np.uint16, np.float32) and (loops := _loops_for(image)):
        return bool(loops.pnen_all_opaque(rows_of([image]), *_sizes(*image.shape, image.itemsize)))
    return bool((image[..., -1] == white(image.dtype)).all())


def take_colours(image: Pixels, colours: Pixels) -> bool:
    """Copy `image` without any alpha into contiguous `colours`. False, with that unfinished, if it is not opaque."""
    planes = [image[..., channel] for channel in range(colours.shape[2])]
    if image.shape[2] == 4 and (loops := _loops_for(image)):
        return bool(loops.pnen_take_colours(rows_of([image, colours]), *_sizes(*image.shape)))
    if has_alpha(image) and not is_opaque(image):
        return False
    if len(planes) == 3 and (loops := _loops_for(planes[0])):
        loops.pnen_interleave_colours(rows_of([*planes, colours]), *_sizes(*planes[0].shape))
    else:
        colours[...] = image[..., : len(planes)]
    return True


def with_opaque_alpha(colours: Pixels) -> Pixels:
    image = np.empty((*colours.shape[:2], colours.shape[2] + 1), np.uint8)
    if image.shape[2] == 4 and (loops := _loops_for(colours)):
        loops.pnen_give_colours(rows_of([image, colours]), *_sizes(*image.shape))
    else:
        image[..., :-1], image[..., -1] = colours, 255
    return image


def _loops_for(array: NDArray[Any]) -> ctypes.CDLL | None:
    return native_loops() if array.flags.aligned and array[0].flags.c_contiguous else None


def _sizes(*sizes: int) -> list[ctypes.c_size_t]:
    return list(map(ctypes.c_size_t, sizes))
