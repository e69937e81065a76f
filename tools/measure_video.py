"""Measure the figures of docs/video.md: python tools/measure_video.py [MODEL] [--photos DIR] [--keep DIR]"""

import statistics
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import click
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pnen_runtime import Engine, load
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.video import process_video

Frames = NDArray[np.uint8]
SCENES = [("still", 1, 0), ("still", 2, 0), ("still", 5, 0), ("pan", 0, 1), ("pan", 2, 1)]
"""A name, the noise's σ in grey levels, and the pixels moved in a frame."""
SHOT, BORDER = 9, 16
"""The frames of a scene, and the pixels at its sides that are not scored."""


def film(photo: NDArray[Any], count: int, width: int, sigma: float, step: int) -> Iterator[NDArray[np.uint8]]:
    random = np.random.default_rng(0)
    for index in range(count):
        view = photo[:, index * step :][:, :width]
        yield (view + sigma * random.standard_normal(view.shape, np.float32)).round().clip(0, 255).astype(np.uint8)


def changes(frames: Frames, step: int) -> NDArray[np.float32]:
    """From each frame to the next, at the same point of the scene."""
    width = frames.shape[2] - step
    return np.abs(frames[1:, :, :width].astype(np.float32) - frames[:-1, :, step:])[:, :, BORDER:-BORDER].ravel()


def write_clip(path: Path, frames: Iterable[NDArray[np.uint8]], crf: int) -> None:
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx264", 25, {"crf": str(crf), "preset": "veryfast"})
        for index, frame in enumerate(frames):
            if not index:
                stream.height, stream.width = (side // 2 * 2 for side in frame.shape[:2])
            output.mux(stream.encode(av.VideoFrame.from_ndarray(frame)))
        output.mux(stream.encode(None))


def flicker(engine: Engine, photos: list[Path], folder: Path) -> None:
    print("| scene | noise σ | RMS change, before | after | 99th percentile, before | after |\n" + "|---" * 6 + "|")
    for name, sigma, step in SCENES:
        found = []
        for path in photos:
            photo = np.asarray(Image.open(path).convert("RGB"))[:400, :600]
            before = np.stack(list(film(photo, SHOT, photo.shape[1] - SHOT, sigma, step)))
            after = np.stack([engine(frame) for frame in before])
            found.append(np.stack([changes(before, step), changes(after, step)]))
            write_clip(folder / f"{path.stem}_{name}_{sigma}.mp4", np.concatenate([before, after], axis=2), crf=8)
        both = np.concatenate(found, axis=1)
        figures = [f"{x:.2f}" for x in np.sqrt(np.square(both).mean(1))] + [
            f"{x:.0f}" for x in np.percentile(both, 99, 1)
        ]
        print(f"| {name} | {sigma} | {' | '.join(figures)} |", flush=True)


def rate(engine: Engine, folder: Path, count: int) -> None:
    photo = np.asarray(Image.open(PHOTO).resize((1280 + count, 720), Image.Resampling.LANCZOS))
    write_clip(clip := folder / "720p.mp4", film(photo, count, 1280, 2, 1), crf=23)
    frame = next(film(photo, 1, 1280, 2, 1))
    runs = {
        "the engine alone": lambda: [engine(frame).shape for _ in range(count)],
        "--fast-encode": lambda: process_video(clip, folder / "720p_fast.mp4", engine, fast=True),
        "default": lambda: process_video(clip, folder / "720p_default.mp4", engine),
    }
    engine(frame)
    rates: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(3):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            rates[name].append(count / (time.perf_counter() - start))
    medians = {name: statistics.median(values) for name, values in rates.items()}
    print("\n| 720p | frames a second | of the engine's rate |\n|---|---|---|")
    for name, median in medians.items():
        print(f"| {name} | {median:.1f} | {median / medians['the engine alone']:.0%} |")


@click.command(help=__doc__)
@click.argument("model", default="l0")
@click.option("--photos", type=click.Path(exists=True, path_type=Path), help="Measure flicker on the first four too.")
@click.option("--frames", default=100, help="Of the 720p clip; 0 leaves the rate out.")
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the clips, to look at.")
def measure(model: str, photos: Path | None, frames: int, keep: Path | None) -> None:
    with load(model) as engine, tempfile.TemporaryDirectory() as scratch:
        (folder := keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        print(engine, end="\n\n")
        flicker(engine, [PHOTO, *(sorted(photos.iterdir())[:4] if photos else [])], folder)
        if frames:
            rate(engine, folder, frames)


if __name__ == "__main__":
    measure()
