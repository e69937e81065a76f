"""A real scheduler and workers, each a process that listens on 127.0.0.1 alone."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from clips import ffmpeg, make, needs_ffmpeg, times

from pnen_runtime.cli.infer import main
from pnen_runtime.cluster import connection
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image

distributed = pytest.importorskip("distributed", reason="needs the extra [cluster]")
LOCAL = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
ENGINE = ["--engine", "l0-tiny", "--backend", "cpu", "--precision", "fp32", "--threads", "1"]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.start("scheduler", "--port", "0", "--scheduler-file", folder / "scheduler.json")
        self.client = distributed.Client(scheduler_file=folder / "scheduler.json", set_as_default=False, timeout=120)
        self.address = self.client.scheduler.address

    def start(self, *words):
        command = [sys.executable, "-m", "dask", *words, *LOCAL]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        self.processes.append(subprocess.Popen(command, cwd=self.folder, env=environment, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def add_worker(self, name, *options):
        return self.start("worker", self.address, "--name", name, "--nthreads", "1", "--no-nanny", *options)

    def wait_for(self, count):
        deadline = time.monotonic() + 120
        while len(self.client.nthreads()) != count:
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        started.add_worker("one"), started.add_worker("two")
        yield started
    finally:
        started.client.close()
        for process in started.processes:
            process.kill()
            process.wait()


@pytest.fixture
def infer(tmp_path, monkeypatch, capsys):
    """Gives the status, the report without its times, and the notices, in a folder that has pictures in `in`."""
    monkeypatch.chdir(tmp_path)
    photo = read_image(PHOTO).pixels
    for number in range(40):
        write_image(f"in/{number:02}.png", photo[8 * number :][:24, :32])

    def run(*words):
        status, (out, err) = main([*ENGINE, "--json", *words]), capsys.readouterr()
        report = json.loads(out) if out else {"files": []}
        for entry in report["files"]:
            entry["seconds"] = entry["seconds"] is not None
        return status, report, err

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_folder_gives_what_a_local_run_gives(cluster, infer):
    Path("in/05.png").write_bytes(b"\x89PNG cut")
    write_image("in/06.png", np.zeros((4, 4, 4), np.uint8))
    runs = []
    cluster.wait_for(2)
    for where in ([], ["--cluster", cluster.address]):
        shutil.rmtree("out", ignore_errors=True)
        write_image("out/07.jpg", np.zeros((2, 2), np.uint8))
        status, report, notices = infer("in", "absent.png", "-o", "out", "--format", "jpg", "--skip-existing", *where)
        runs.append((status, report, sorted(notices.splitlines()), contents("out")))
    assert runs[1] == runs[0] and runs[0][0] == 1 and len(runs[0][3]) == 39


@needs_ffmpeg
def test_a_clip_gives_the_frames_of_a_local_run_though_a_worker_dies(cluster, infer):
    make("in.mp4", "-vf noise=alls=9:allf=t -g 50", "32x32", 32, "-f lavfi -i sine=d=32:r=8000")
    local, victim = infer("in.mp4", "-o", "out.mp4", "--start", "1"), cluster.add_worker("victim")
    Path("out.mp4").rename("local.mp4")
    cluster.wait_for(3)
    (address,) = (
        at for at, name in cluster.client.run(lambda dask_worker: dask_worker.name).items() if name == "victim"
    )

    def kill_when_busy():
        with distributed.Client(cluster.address, set_as_default=False) as client:
            while not client.processing()[address]:
                time.sleep(0.01)
        victim.send_signal(signal.SIGKILL)

    (killer := threading.Thread(target=kill_when_busy, daemon=True)).start()
    assert infer("in.mp4", "-o", "out.mp4", "--start", "1", "--cluster", cluster.address) == local
    killer.join(10)
    assert victim.wait(10) == -signal.SIGKILL and len(times("out.mp4")) == 775
    assert len({ffmpeg(f"-i {name} -c copy -f framemd5 -").stdout for name in ("out.mp4", "local.mp4")}) == 1
    assert {path.name for path in Path().iterdir()} == {"in", "in.mp4", "local.mp4", "out.mp4"}


@pytest.mark.parametrize(
    ("sabotage", "words"),
    [
        ("import pnen_runtime.cluster.worker as w; w.size_of = lambda path: None", "does not see /"),
        ("import pnen_runtime.batch.models as m; m.Models.digest = ''", "has other weights for l0-tiny"),
        ("import sys; sys.modules['pnen_runtime'] = None", "lacks this version of pnen"),
    ],
    ids=["files", "model", "pnen"],
)
def test_a_worker_that_lacks_something_is_named_and_the_others_go_on(cluster, infer, sabotage, words):
    cluster.wait_for(2)
    lacking = cluster.add_worker("lacking", "--preload", sabotage)
    cluster.wait_for(3)
    status, report, notices = infer("in", "-o", "out", "--cluster", cluster.address)
    lacking.kill()
    assert (status, len(report["files"]), len(contents("out"))) == (0, 40, 40)
    assert notices.count("worker lacking (tcp://127.0.0.1") == 1 and words in notices


def test_it_is_an_error_if_no_worker_can_load_the_model(cluster, infer):
    cluster.wait_for(2)
    status, _, notices = infer("in", "-o", "out", "--cluster", cluster.address, "--backend", "tensorrt", "--strict")
    assert status == 1 and notices.count("cannot load the model") == 2 and "error: no worker at" in notices


def test_a_scheduler_that_dies_ends_the_run(infer, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(connection, "SECONDS_TO_ANSWER", 1)
    doomed, submit = Cluster(tmp_path_factory.mktemp("doomed")), connection.Workers.submit
    doomed.client.close()
    monkeypatch.setattr(connection.Workers, "submit", lambda *given: (submit(*given), doomed.processes[0].kill()))
    try:
        status, _, notices = infer("in", "-o", "out", "--cluster", doomed.address)
    finally:
        doomed.processes[0].kill()
        doomed.processes[0].wait()
    assert status == 1 and "waiting for a worker" in notices and doomed.address in notices.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["in"]


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer_is_an_error(infer, listens, monkeypatch):
    monkeypatch.setattr(connection, "SECONDS_TO_ANSWER", 0.3)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        status, _, notices = infer("in", "-o", "out", "--cluster", f"tcp://127.0.0.1:{mute.getsockname()[1]}")
    assert status == 1 and "no Dask scheduler answers at" in notices and len(notices.splitlines()) == 1
