"""Score `denoise`, `dejpeg` or an enlarger on the damage that everyday pictures have, and print a Markdown table.

Scores are PSNR on luma, as `pnen-eval` takes it. Each MODEL is a shipped name, an export or a checkpoint.
The first one's task decides the damage.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np
from PIL import Image

from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.resize import bicubic
from pnen_training.data import jpeg, noise
from pnen_training.data.folders import list_sources
from pnen_training.data.noise import Pixels
from pnen_training.data.pairs import load_pair
from pnen_training.data.shrinking import in_8_bits, resized
from pnen_training.data.tasks import Task
from pnen_training.evaluation.scoring import score
from pnen_training.evaluation.subjects import from_checkpoint, from_export

Change = Callable[[Pixels], Pixels]
AREA, LANCZOS = Image.Resampling.BOX, Image.Resampling.LANCZOS


def noise_damage() -> dict[str, Change]:
    rng = np.random.default_rng(0)

    def hot(image: Pixels) -> Pixels:
        return np.where(rng.random((*image.shape[:2], 1)) < 0.002, np.float32(1), noise.gaussian(image, 3, rng))

    return {
        "grey grain of σ 10, blurred by 1": partial(noise.grain, sigma=10, width=1, rng=rng),
        "grey grain of σ 8, blurred by 1.5": partial(noise.grain, sigma=8, width=1.5, rng=rng),
        "σ 3, and one pixel in 500 white": hot,
    }


def jpeg_damage() -> dict[str, Change]:
    return {
        **{f"quality {quality}": partial(jpeg.saved, quality=quality) for quality in (10, 20, 40, 75, 95)},
        "quality 20, off the block grid": partial(jpeg.saved, quality=20, top=3, left=5),
        "quality 40, cropped, then 75": lambda image: jpeg.saved(jpeg.saved(image, 40, top=3, left=5), 75),
        **{f"WebP, quality {quality}": partial(jpeg.as_webp, quality=quality) for quality in (50, 75)},
        "clean": lambda image: image,
    }


def shrinking_damage(scale: int) -> dict[str, Change]:
    def shrunk(kernel: Image.Resampling | None, quality: int | None, image: Pixels) -> Pixels:
        height, width = (length // scale for length in image.shape[:2])
        small = bicubic(image, height, width) if kernel is None else resized(image, height, width, kernel)
        return jpeg.saved(small, quality) if quality else in_8_bits(small)

    def resaved(image: Pixels) -> Pixels:
        height, width = (length // scale for length in image.shape[:2])
        between = jpeg.saved(resized(image, height * 3 // 2, width * 3 // 2, LANCZOS), 50)
        return jpeg.saved(resized(between, height, width, LANCZOS), 80)

    return {
        "area, quality 75": partial(shrunk, AREA, 75),
        "Lanczos, quality 90": partial(shrunk, LANCZOS, 90),
        "area, lossless": partial(shrunk, AREA, None),
        "bicubic, lossless": partial(shrunk, None, None),
        f"blurred by σ {scale}, area, quality 75": lambda image: shrunk(AREA, 75, noise.blur(image, scale)),
        "quality 50 at 1.5 times the size, Lanczos, quality 80": resaved,
    }


def baselines(scale: int) -> dict[str, Change]:
    if scale == 1:
        return {"as it is": lambda image: image}
    return {
        "bicubic": lambda image: bicubic(image, len(image) * scale, image.shape[1] * scale),
        "Lanczos": lambda image: resized(image, len(image) * scale, image.shape[1] * scale, LANCZOS),
    }


@click.command(help=__doc__)
@click.argument("models", nargs=-1, required=True, metavar="MODEL...")
@click.option("--data", required=True, multiple=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
def report(models: tuple[str, ...], data: tuple[Path, ...]) -> None:
    subjects = {
        name: from_checkpoint(name, None, "auto") if name.endswith(".pt") else from_export(name, None, "auto", "auto")
        for name in models
    }
    scale = subjects[models[0]].scale
    methods = baselines(scale) | {f"`{name}`": subject.predictors["window"] for name, subject in subjects.items()}
    task = Task("sr", {"scale": scale}) if scale > 1 else Task("jpeg")
    heads = ["test set", "damage", *methods, f"least gain of `{models[0]}` on a picture"]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    denoises = (own := subjects[models[0]].task) and own.name.startswith("denoise")
    damages = shrinking_damage(scale) if scale > 1 else noise_damage() if denoises else jpeg_damage()
    for folder in data:
        clean = [to_float(load_pair(task, source, None).target) for source in list_sources(task, folder)]
        for damage, spoil in damages.items():
            pairs = [(spoil(image), image) for image in clean]
            scores = [[score(run(x), right, scale, luma=True).psnr for x, right in pairs] for run in methods.values()]
            rival, ours = scores[-len(subjects) - 1], scores[-len(subjects)]
            least = min(mine - theirs for mine, theirs in zip(ours, rival, strict=True))
            means = " | ".join(f"{statistics.fmean(column):.2f}" for column in scores)
            print(f"| {folder.name} | {damage} | {means} | {least:+.2f} |", flush=True)


if __name__ == "__main__":
    report()
