"""Score `dejpeg` or an enlarger on the damage that everyday pictures have, and print a Markdown table.

Scores are PSNR on luma, as `pnen-eval` takes it. Each MODEL is a shipped name, an export or a checkpoint.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
from PIL import Image

from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.resize import bicubic
from pnen_training.data import jpeg
from pnen_training.data.folders import list_sources
from pnen_training.data.noise import Pixels
from pnen_training.data.pairs import load_pair
from pnen_training.data.shrinking import in_8_bits, resized
from pnen_training.data.tasks import Task
from pnen_training.evaluation.scoring import score
from pnen_training.evaluation.subjects import from_checkpoint, from_export

Change = Callable[[Pixels], Pixels]
AREA, LANCZOS = Image.Resampling.BOX, Image.Resampling.LANCZOS


def jpeg_damage() -> dict[str, Change]:
    return {
        **{f"quality {quality}": partial(jpeg.saved, quality=quality) for quality in (10, 20, 40, 75, 95)},
        "quality 20, off the block grid": partial(jpeg.saved, quality=20, top=3, left=5),
        "quality 40, cropped, then 75": lambda image: jpeg.saved(jpeg.saved(image, 40, top=3, left=5), 75),
        "clean": lambda image: image,
    }


def shrinking_damage(scale: int) -> dict[str, Change]:
    def shrunk(kernel: Image.Resampling | None, quality: int | None, image: Pixels) -> Pixels:
        height, width = (length // scale for length in image.shape[:2])
        small = bicubic(image, height, width) if kernel is None else resized(image, height, width, kernel)
        return jpeg.saved(small, quality) if quality else in_8_bits(small)

    return {
        "area, quality 75": partial(shrunk, AREA, 75),
        "Lanczos, quality 90": partial(shrunk, LANCZOS, 90),
        "area, lossless": partial(shrunk, AREA, None),
        "bicubic, lossless": partial(shrunk, None, None),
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
    for folder in data:
        clean = [to_float(load_pair(task, source, None).target) for source in list_sources(task, folder)]
        for damage, spoil in (shrinking_damage(scale) if scale > 1 else jpeg_damage()).items():
            pairs = [(spoil(image), image) for image in clean]
            scores = [[score(run(x), right, scale, luma=True).psnr for x, right in pairs] for run in methods.values()]
            rival, ours = scores[-len(subjects) - 1], scores[-len(subjects)]
            least = min(mine - theirs for mine, theirs in zip(ours, rival, strict=True))
            means = " | ".join(f"{statistics.fmean(column):.2f}" for column in scores)
            print(f"| {folder.name} | {damage} | {means} | {least:+.2f} |", flush=True)


if __name__ == "__main__":
    report()
