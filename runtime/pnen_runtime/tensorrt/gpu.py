"""The first visible NVIDIA GPU, as the driver describes it."""

from dataclasses import dataclass
from functools import cache

from .. import libpnen

TURING = (7, 5)


@dataclass(frozen=True)
class Gpu:
    name: str
    compute_capability: str
    cuda: str = "0.0"
    """The newest CUDA that its driver runs."""

    def __str__(self) -> str:
        return f"{self.name} ({self.compute_capability})"

    def for_libpnen(self) -> libpnen.Gpu:
        major, minor = numbers(self.cuda)
        return libpnen.Gpu(self.name.encode(), *numbers(self.compute_capability), 1000 * major + 10 * minor)


def numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".") if part.isdecimal())


@cache
def find_gpu() -> Gpu:
    libpnen.check(libpnen.find_gpu(gpu := libpnen.Gpu()))
    return Gpu(gpu.name.decode(), f"{gpu.major}.{gpu.minor}", f"{gpu.cuda // 1000}.{gpu.cuda % 1000 // 10}")
