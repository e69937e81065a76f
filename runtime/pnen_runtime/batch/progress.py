"""A progress bar over files and their tiles, shown only on a terminal."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

from ..video import FrameBar
from .jobs import Job, size_of

_LAYOUT = "{percentage:3.0f}%|{bar}| {remaining} left, {desc}"
_NAME_WIDTH = 32


class ProgressBar:
    """Call it as the pipeline's `progress`. A file's share of the bar is its share of the bytes."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._wanted = sys.stderr.isatty()
        shown = (job for job in jobs if self._wanted and not job.skip and not job.problem)
        self._numbers = {job: number for number, job in enumerate(shown)}
        self._starts = list(accumulate(map(_weight, self._numbers), initial=0))
        self._bar: Any = None

    def __call__(self, job: Job, done: int, tiles: int) -> None:
        files = len(self._numbers)
        if not self._wanted or files == tiles == 1:  # a single step is not worth the time to import tqdm
            return
        number = self._numbers[job]
        parts = [f"file {number + 1}/{files}"] * (files > 1) + [f"tile {min(done + 1, tiles)}/{tiles}"] * (tiles > 1)
        label = f"{', '.join(parts)}: {job.name[-_NAME_WIDTH:]}"
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=self._starts[-1],
                initial=self._starts[number],
                bar_format=_LAYOUT,
                leave=False,
                dynamic_ncols=True,
                miniters=0,
                smoothing=0,
            )
        start, end = self._starts[number : number + 2]
        self._bar.set_description_str(label, refresh=False)
        self._bar.update(start + (end - start) * done // tiles - self._bar.n)

    @contextmanager
    def frames(self, job: Job) -> Iterator[FrameBar]:
        """A bar over the frames of one file, in the place of this one."""
        self.close()
        files = len(self._numbers)
        with FrameBar(f"{job.name} ({self._numbers[job] + 1}/{files})" if files > 1 else job.name) as bar:
            yield bar

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """For printing to a terminal that the bar is on."""
        if self._bar is None:
            yield
        else:
            with self._bar.external_write_mode():
                yield

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def _weight(job: Job) -> int:
    """Pixels would be a better measure of the work, but every file would have to be opened for them."""
    return max(size_of(job.source) or 0, 1000)
