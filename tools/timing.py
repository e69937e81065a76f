"""What the measuring tools share."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
from PIL import Image

from pnen_runtime.exports.shipped import PHOTO


def picture(width: int, height: int, alpha: bool = False) -> np.ndarray:
    """The sample photo at that size, with a camera's amount of noise, which is what costs codecs their time."""
    photo = np.asarray(Image.open(PHOTO).resize((width, height), Image.Resampling.BICUBIC))
    noisy = (photo + np.random.default_rng(0).integers(-4, 5, photo.shape, np.int16)).clip(0, 255).astype(np.uint8)
    return np.dstack([noisy, np.where(photo[..., 0] < 60, 0, 255).astype(np.uint8)]) if alpha else noisy


def best_of(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The least seconds of each, timed in turns."""
    times = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def command(module: str, *words: object) -> list[str]:
    return [sys.executable, "-c", f"import sys; from {module} import main; sys.exit(main())", *map(str, words)]


infer = partial(command, "pnen_runtime.cli.infer")


@contextmanager
def serving(*models: str) -> Iterator[tuple[int, int]]:
    """The port and the process of a `pnen-serve`, once it has loaded its models."""
    with subprocess.Popen(command("pnen_runtime.cli.serve", *models, "--port", 0), stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout
            yield int(process.stdout.readline().rpartition(b":")[2]), process.pid
        finally:
            process.terminate()
