"""Time each feature through Python, C, the shell and the service: python tools/measure_interfaces.py [FEATURE]...

Python's time on an array is the measure. The others are given as multiples of it, and the worst is named last.
"""

import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.request import Request, urlopen

import click
import numpy as np
from timing import best_of, command, infer, picture, serving

from pnen_runtime import load
from pnen_runtime.cli.values import SIZE
from pnen_runtime.images import write_image

PIPE = Path(__file__).parents[1] / "examples" / "c" / "pnen_pipe.c"


@dataclass(frozen=True)
class Feature:
    model: str
    strength: float = 1.0
    alpha: bool = False
    suffix: str = "jpg"


FEATURES = {
    "smooth": Feature("l0"),
    "png": Feature("l0", suffix="png"),
    "denoise": Feature("denoise"),
    "strength": Feature("denoise", strength=2),
    "alpha": Feature("denoise", alpha=True, suffix="png"),
    "enlarge": Feature("enlarge2"),
    "chain": Feature("denoise,enlarge2"),
}


def build_pipe(folder: Path) -> Path:
    flags = subprocess.check_output(command("pnen_export.cli.info", "--cflags", "--libs"), text=True)
    subprocess.run(["cc", "-O2", PIPE, "-o", folder / "pnen_pipe", *shlex.split(flags)], check=True)
    return folder / "pnen_pipe"


@contextmanager
def piped(program: Path, model: str, pixels: np.ndarray, scale: int) -> Iterator[Callable[[], object]]:
    """A frame through a C program that is running already. The time includes its pipes."""
    arguments = [str(program), model, str(pixels.shape[1]), str(pixels.shape[0])]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as pipe:

        def frame() -> bytes:
            assert pipe.stdin and pipe.stdout
            pipe.stdin.write(pixels.data)
            pipe.stdin.flush()
            return pipe.stdout.read(pixels.size * scale**2)

        yield frame


def post(url: str, body: bytes) -> bytes:
    with urlopen(Request(url, body, {"Content-Type": "application/octet-stream"})) as reply:
        return reply.read()


def times_of(feature: Feature, size: tuple[int, int], pipe: Path, service: str, rounds: int) -> dict[str, float]:
    """`size` is that of the result."""
    with ExitStack() as stack:
        engine = stack.enter_context(load(feature.model))
        pixels = picture(size[0] // engine.scale, size[1] // engine.scale, feature.alpha)
        write_image(file := pipe.with_name(f"in.{feature.suffix}"), pixels)
        flags = "--engine", feature.model, "--strength", feature.strength, "-o", file.with_stem("out")
        calls: dict[str, Callable[[], object]] = {
            "Python": partial(engine, pixels, strength=feature.strength),
            "shell": partial(subprocess.run, infer(file, *flags), check=True, capture_output=True),
            "service": partial(post, f"{service}/v1/{feature.model}?strength={feature.strength}", file.read_bytes()),
        }
        if feature.strength == 1 and not feature.alpha:  # all that the example takes
            calls["C"] = stack.enter_context(piped(pipe, feature.model, pixels, engine.scale))
        return best_of(calls, rounds)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FEATURES)))
@click.option("--size", "sizes", type=SIZE, multiple=True, default=("256x256", "4000x3000"), help="Of the result.")
@click.option("--rounds", default=3)
def measure(names: tuple[str, ...], sizes: tuple[tuple[int, int], ...], rounds: int) -> None:
    features = {name: FEATURES[name] for name in names or FEATURES}
    gaps: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder, serving(*{each.model for each in features.values()}) as (port, _):
        pipe, service = build_pipe(Path(folder)), f"http://127.0.0.1:{port}"
        print("| feature | result | Python, ms | C | service | shell |\n" + "|---" * 6 + "|")
        for name, size in ((name, size) for size in sizes for name in features):
            times, row = times_of(features[name], size, pipe, service, rounds), f"{name} | {size[0]}×{size[1]}"
            ratios = [
                f"{times[way] / times['Python']:.2f}" if way in times else "" for way in ("C", "service", "shell")
            ]
            print(f"| {row} | {1000 * times['Python']:.0f} | {' | '.join(ratios)} |", flush=True)
            gaps |= {f"{row} | {way}": seconds - times["Python"] for way, seconds in times.items()}
    worst = max(gaps, key=gaps.__getitem__)
    print(f"\nThe worst gap is {gaps[worst]:.2f} s: {worst.replace(' |', ',')}")


if __name__ == "__main__":
    measure()
