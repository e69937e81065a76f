"""Measure the figures of docs/cluster.md, on Linux: python tools/measure_cluster.py [photos|clip|files]"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np
from distributed import Client

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image

LOCAL = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
INFER = [sys.executable, "-c", "import sys; from pnen_runtime.cli.infer import main; sys.exit(main())"]
ONE_FILE_A_CALL = "import pnen_runtime.cluster.running as running; running._FILES_A_CALL = 1; "


@contextmanager
def cluster(folder: Path, workers: int) -> Iterator[tuple[str, int]]:
    """Each worker is held to one core. Gives the scheduler's address and process."""

    def start(*words: str | Path) -> subprocess.Popen[bytes]:
        return subprocess.Popen([sys.executable, "-m", "dask", *words, *LOCAL], stderr=subprocess.DEVNULL)

    (file := folder / "scheduler.json").unlink(missing_ok=True)
    processes = [start("scheduler", "--port", "0", "--scheduler-file", file)]
    try:
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            processes.append(start("worker", "--scheduler-file", file, "--nthreads", "1", "--no-nanny"))
            os.sched_setaffinity(processes[-1].pid, {core})
        with Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(workers)
        yield json.loads(file.read_text())["address"], processes[0].pid
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cpu_seconds(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def make_input(folder: Path, what: str) -> Path:
    photo = np.tile(read_image(PHOTO).pixels, (2, 3, 1))
    if what == "photos":
        for number in range(60):
            write_image(folder / "photos" / f"{number}.jpg", photo[:720, number : 1280 + number])
        return folder / "photos"
    write_image(folder / "photo.png", photo)
    pan = ["-loop", "1", "-i", f"{folder}/photo.png", "-vf", "crop=448:252:n:0,format=yuv420p", "-frames:v", "500"]
    subprocess.run(["ffmpeg", "-v", "error", *pan, "-preset", "veryfast", folder / "clip.mp4"], check=True)
    return folder / "clip.mp4"


def scaling(folder: Path, source: Path) -> None:
    seconds = []
    for workers in (1, 2):
        with cluster(folder, workers) as (address, _):
            command = [*INFER, "--engine", "denoise", "--cluster", address, str(source), "-o", f"{folder}/out"]
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    one, two = seconds
    print(f"{source.name}: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast")


def files(folder: Path, count: int, alone: bool) -> None:
    write_image(first := folder / "small" / "0.png", read_image(PHOTO).pixels[:16, :16])
    for number in range(1, count):
        shutil.copyfile(first, first.with_stem(str(number)))
    with cluster(folder, 2) as (address, scheduler):
        program = [*INFER[:-1], ONE_FILE_A_CALL * alone + INFER[-1]]
        before, command = (
            cpu_seconds(scheduler),
            [*program, "--engine", "l0-tiny", "--cluster", address, str(first.parent)],
        )
        with subprocess.Popen([*command, "-o", folder / "out"], stdout=subprocess.PIPE) as client:
            for done, _ in enumerate(client.stdout or (), 1):
                if done in (1, count // 10, count // 2, count * 9 // 10):
                    resident = int(Path(f"/proc/{client.pid}/statm").read_text().split()[1]) * 4096 >> 20
                    used = cpu_seconds(client.pid), cpu_seconds(scheduler) - before
                    print(f"after {done} files: {resident} MiB, {used[0]:.1f} s of CPU; the scheduler {used[1]:.1f} s")


@click.command()
@click.argument("what", type=click.Choice(["photos", "clip", "files"]))
@click.option("--count", default=100_000, help="of small files")
@click.option("--alone", is_flag=True, help="each in a call of its own, as large files go")
def main(what: str, count: int, alone: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if what == "files":
            files(Path(folder), count, alone)
        else:
            scaling(Path(folder), make_input(Path(folder), what))


if __name__ == "__main__":
    main()
