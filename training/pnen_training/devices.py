"""Where training runs: the device, its precision, and the other processes under torchrun."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from pnen_runtime.errors import PnenError, first_line
from pnen_runtime.hardware import cpu_has_bf16

Job = TypeVar("Job")
Result = TypeVar("Result")


def find_device(name: str) -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N`."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError) as error:
        raise PnenError(f"cannot use device {name}: {first_line(error)}") from error
    return device


def fastest_dtype(device: torch.device) -> torch.dtype:
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return torch.bfloat16 if device.type == "cpu" and cpu_has_bf16() else torch.float32


def batch_factor(device: torch.device) -> int:
    """How many times a CPU's batch it takes to fill the device: 2 for an RTX 3060, and 8 for an H100."""
    if device.type != "cuda":
        return 1
    processors = torch.cuda.get_device_properties(device).multi_processor_count
    return max(factor for factor in (1, 2, 4, 8) if factor == 1 or 12 * factor <= processors)


def tune_process() -> None:
    """Process-wide settings for the CPU: flush denormals, and have glibc keep the memory that each step frees."""
    torch.set_flush_denormal(True)
    if sys.platform == "linux":
        with suppress(AttributeError):  # not glibc
            trim_threshold, mmap_threshold = -1, -3
            ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


@dataclass(frozen=True)
class Team:
    """This process among those that torchrun started. Rank 0 validates, reports and saves."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def total(self, values: list[float]) -> list[float]:
        """Each value, summed over the ranks."""
        if self.size == 1:
            return values
        dist.all_reduce(sums := torch.tensor(values, dtype=torch.float64, device=self.device))
        return sums.tolist()

    def average(self, tensors: list[Tensor]) -> None:
        """In place, and in one exchange, which a CUDA graph can hold."""
        dist.all_reduce(sums := torch.cat([tensor.flatten() for tensor in tensors]))
        means = (sums / self.size).split([tensor.numel() for tensor in tensors])
        torch._foreach_copy_(tensors, [mean.view(tensor.shape) for mean, tensor in zip(means, tensors, strict=True)])

    def agree_on(self, tensors: list[Tensor]) -> None:
        """Give each the values that it has on rank 0."""
        for tensor in tensors if self.size > 1 else ():
            dist.broadcast(dense := tensor.contiguous(), 0)
            tensor.copy_(dense)

    def share_out(self, work: Callable[[list[Job]], Iterator[Result]], jobs: list[Job]) -> Iterator[Result]:
        """`work(jobs)`, of which each rank does only its part, and is sent the rest."""
        if self.size == 1:
            yield from work(jobs)
            return
        own, on_cpu = work(jobs[self.rank :: self.size]), dist.new_group(backend="gloo")
        for first in range(0, len(jobs), self.size):  # a little at a time, so that no rank waits into a timeout
            gathered: list[Any] = [None] * self.size
            dist.all_gather_object(gathered, next(own, None), on_cpu)
            yield from gathered[: len(jobs) - first]


@contextmanager
def join_team(device: torch.device) -> Iterator[Team]:
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.backends.cudnn.benchmark = True
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Team(device)
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Team(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
