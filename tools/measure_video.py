"""Measure the figures of docs/video.md: python tools/measure_video.py [MODEL] [--photos DIR] [--keep DIR]"""

import tempfile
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

Frames = NDArray[np.uint8]
SCENES = [("still", 2, 0), ("still", 5, 0), ("pan", 0, 1), ("pan", 2, 1)]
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
    print("| scene | noise σ | RMS | 99th percentile |\n" + "|---" * 4 + "|")
    for name, sigma, step in SCENES:
        found = []
        for path in photos:
            photo = np.asarray(Image.open(path).convert("RGB"))[:400, :600]
            before = np.stack(list(film(photo, SHOT, photo.shape[1] - SHOT, sigma, step)))
            after = np.stack([engine(frame) for frame in before])
            found.append(np.stack([changes(before, step), changes(after, step)]))
            write_clip(folder / f"{path.stem}_{name}_{sigma}.mp4", np.concatenate([before, after], axis=2), crf=8)
        both = np.concatenate(found, axis=1)
        figures = *np.sqrt(np.square(both).mean(1)), *np.percentile(both, 99, 1)
        print("| {} | {} | {:.2f} → {:.2f} | {:.0f} → {:.0f} |".format(name, sigma, *figures), flush=True)


@click.command(help=__doc__)
@click.argument("model", default="l0")
@click.option("--photos", type=click.Path(exists=True, path_type=Path), help="Measure flicker on the first four too.")
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the clips, to look at.")
def measure(model: str, photos: Path | None, keep: Path | None) -> None:
    with load(model) as engine, tempfile.TemporaryDirectory() as scratch:
        (folder := keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        print(engine, end="\n\n")
        flicker(engine, [PHOTO, *(sorted(photos.iterdir())[:4] if photos else [])], folder)


if __name__ == "__main__":
    measure()
