"""The flow and the warp of `pnen_training.models.flow`, as standard ONNX nodes in FP32."""

from functools import partial

import numpy as np

from pnen_training.models.flow import BOX, FULL_SIZE_BOX, HALVINGS, LONGEST_STEP, PULL, SMOOTHING

from .builder import Builder, Ints

Size = tuple[Ints, Ints]

BORDER = 3
"""Back ends differ on a bicubic sample beyond the edge, so the edge is repeated this far, and none is taken beyond."""


def _numbers(b: Builder, *values: float) -> str:
    return b.constant(values, np.float32)


def _repeated(b: Builder, x: str, border: int) -> str:
    return b.op("Pad", x, b.ints(*[0, 0, border, border] * 2), mode="edge")


def _box_mean(b: Builder, x: str, side: int) -> str:
    down = b.op("AveragePool", _repeated(b, x, side // 2), kernel_shape=[side, 1])
    return b.op("AveragePool", down, kernel_shape=[1, side])


def warp(b: Builder, image: str, flow: str, size: Size) -> str:
    axes = []
    for plane, length, shape in ((0, size[1], (1, 1, 1, -1)), (1, size[0], (1, 1, -1, 1))):
        place = b.op("Add", b.slice(flow, 1, plane, plane + 1), b.reshape(b.cast(b.range(length), np.float32), *shape))
        place = b.op("Min", b.op("Max", place, _numbers(b, -1)), b.cast(length, np.float32))
        share = b.op("Div", _numbers(b, 2), b.cast(length + 2 * BORDER, np.float32))
        axes.append(b.op("Sub", b.op("Mul", b.op("Add", place, _numbers(b, BORDER + 0.5)), share), _numbers(b, 1)))
    grid = b.transpose(b.op("Concat", *axes, axis=1), (0, 2, 3, 1))
    return b.op("GridSample", _repeated(b, image, BORDER), grid, mode="bicubic", padding_mode="border")


def _step(b: Builder, frame: str, moved: str, box: int) -> str:
    sub, mul, padded = partial(b.op, "Sub"), partial(b.op, "Mul"), _repeated(b, moved, 1)

    def shifted(down: int, right: int) -> str:
        ends = (offset - 1 if offset < 1 else 2**31 - 1 for offset in (down, right))
        return b.op("Slice", padded, b.ints(1 + down, 1 + right), b.ints(*ends), b.ints(2, 3))

    dx, dy = (mul(sub(shifted(y, x), shifted(-y, -x)), _numbers(b, 0.5)) for y, x in ((0, 1), (1, 0)))
    change = sub(frame, moved)
    products = b.op("Concat", mul(dx, dx), mul(dx, dy), mul(dy, dy), mul(dx, change), mul(dy, change), axis=1)
    xx, xy, yy, xt, yt = (b.slice(_box_mean(b, products, box), 1, plane, plane + 1) for plane in range(5))
    xx, yy = (b.op("Add", square, _numbers(b, PULL)) for square in (xx, yy))
    both = b.op("Concat", sub(mul(yy, xt), mul(xy, yt)), sub(mul(xx, yt), mul(xy, xt)), axis=1)
    limits = (b.constant(sign * LONGEST_STEP, np.float32) for sign in (-1, 1))
    return b.op("Clip", b.op("Div", both, sub(mul(xx, yy), mul(xy, xy))), *limits)


def flow(b: Builder, frame: str, previous: str, size: Size) -> str:
    levels = [b.op("Concat", *(b.op("ReduceMean", x, axes=[1]) for x in (frame, previous)), axis=1)]
    for _ in range(HALVINGS):
        levels.append(b.op("AveragePool", _box_mean(b, levels[-1], 3), kernel_shape=[2, 2], strides=[2, 2]))
    found = ""
    for level, pair in reversed(list(enumerate(levels))):
        now, moved = b.slice(pair, 1, 0, 1), b.slice(pair, 1, 1, 2)
        if found:
            found = b.op("Mul", b.op("Resize", found, "", _numbers(b, 1, 1, 2, 2), mode="linear"), _numbers(b, 2))
            moved = warp(b, moved, found, (size[0] // 2**level, size[1] // 2**level))
        step = _step(b, now, moved, BOX if level else FULL_SIZE_BOX)
        found = _box_mean(b, b.op("Add", found, step) if found else step, SMOOTHING)
    return found
