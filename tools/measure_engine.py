"""Measure what the engine's features cost, for docs/performance.md: python tools/measure_engine.py"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.util import find_spec

import numpy as np
from timing import best_of, picture

from pnen_runtime import Cancelled, Engine, Frame, load


def ratio(feature: Callable[[], object], plain: Callable[[], object], rounds: int = 9) -> str:
    times = best_of({"feature": feature, "plain": plain}, rounds)
    return f"{times['feature'] / times['plain']:.2f}×"


def as_frame(pixels: np.ndarray, format: str, size: int) -> Frame:
    height, width = pixels.shape[:2]
    frame = Frame.from_buffer(bytearray(height * width * size * 3 // 2), width, height, format)
    frame.overwrite(pixels)
    return frame


def cancelling(engine: Engine, pixels: np.ndarray, after: float) -> float:
    threading.Timer(after, (event := threading.Event()).set).start()
    start = time.perf_counter()
    with suppress(Cancelled):
        engine(pixels, cancel=event)
    return time.perf_counter() - start - after


def passing(engine: Engine, large: np.ndarray, small: np.ndarray) -> str:
    """Five small pictures arrive, 0.2 s apart."""
    waits = []

    def large_and_small() -> None:
        with ThreadPoolExecutor() as pool:
            pool.submit(engine, large)
            for _ in range(5):
                time.sleep(0.2)
                waits.append(best_of({"small": partial(engine, small)}, 1)["small"])

    loss = ratio(large_and_small, partial(engine, large), 3)
    return f"done within {max(waits):.3f} s; the large one takes {loss}"


def in_vapoursynth(frame: Frame, engine: Engine) -> str:
    import vapoursynth

    from pnen_runtime.vapoursynth import process

    blank = vapoursynth.core.std.BlankClip(width=frame.width, height=frame.height, format=vapoursynth.YUV420P8)
    node, starts = process(blank, engine), iter(range(0, len(blank), 10))
    return ratio(lambda: list(node[next(starts) :][:10].frames()), lambda: [engine(frame) for _ in range(10)], 5)


def measure() -> None:
    tiny, denoise, full = load("l0-tiny"), load("denoise"), picture(1920, 1080)
    print("| feature | against | costs |\n|---|---|---|")
    square = picture(640, 640)
    crops = square.reshape(10, 64, 10, 64, 3).swapaxes(1, 2).reshape(100, 64, 64, 3)
    batch = ratio(partial(denoise, crops, axes="nhwc"), partial(denoise, square))
    print(f"| `denoise` on a batch of 100 crops of 64×64 | one picture of 640×640 | {batch} |")
    for format, size in (("yuv420p", 1), ("nv12", 1), ("p010", 2)):
        cost = ratio(partial(tiny, as_frame(full, format, size)), partial(tiny, full))
        print(f"| `l0-tiny` on 1080p in {format} | 8-bit RGB | {cost} |")
    if find_spec("vapoursynth"):
        print(f"| the same in VapourSynth | `engine()` | {in_vapoursynth(as_frame(full, 'yuv420p', 1), tiny)} |")
    for budget in (256, 64):
        cost = ratio(partial(load("denoise", memory=budget), full), partial(denoise, full), 3)
        print(f"| `denoise` on 1080p with `--memory {budget}` | the default | {cost} |")
    large = picture(4000, 3000)
    slowest = max(cancelling(denoise, large, after) for after in (0.05, 0.13, 0.29, 0.47, 0.7))
    print(f"| cancelling `denoise` on 12 MP | | returns within {slowest:.3f} s |")
    print(f"| 128×128 beside that | the large one alone | {passing(denoise, large, picture(128, 128))} |")


if __name__ == "__main__":
    measure()
