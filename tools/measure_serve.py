"""Measure the figures of docs/serve.md, on Linux: python tools/measure_serve.py rate|small|soak"""

import json
import random
import re
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import click
import numpy as np
from timing import infer, serving

import pnen_runtime
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image, write_image

CLIENTS = 8


@dataclass(frozen=True)
class Server:
    port: int
    pid: int

    def send(self, path: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> HTTPConnection:
        connection = HTTPConnection("127.0.0.1", self.port)
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        return connection

    def ask(self, path: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> tuple[int, bytes]:
        with closing(self.send(path, body, headers)) as connection:
            return (reply := connection.getresponse()).status, reply.read()

    def mebibytes(self, field: str) -> int:
        return int(Path(f"/proc/{self.pid}/status").read_text().partition(f"{field}:")[2].split()[0]) >> 10


def photo(path: Path, width: int, height: int, left: int = 0) -> bytes:
    tiled = np.tile(read_image(PHOTO).pixels, (height // 400 + 1, (width + left) // 600 + 1, 1))
    write_image(path, tiled[:height, left : left + width])
    return path.read_bytes()


def rate(server: Server, folder: Path, engine: str, count: int) -> None:
    """That of pnen-infer runs from its first result to its last, so its start does not count against it."""
    files = [photo(folder / "in" / f"{number}.jpg", 1152, 870, number) for number in range(count)]
    ratios = []
    for _ in range(3):
        words = infer("--engine", engine, folder / "in", "-o", folder / "out")
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            times = [time.perf_counter() for _ in process.stdout or ()]
        own, start = (count - 1) / (times[-1] - times[0]), time.perf_counter()
        with ThreadPoolExecutor(CLIENTS) as clients:
            replies = list(clients.map(lambda file: server.ask(f"/v1/{engine}", file), files))
        served = count / (time.perf_counter() - start)
        assert replies == [(200, (folder / "out" / f"{number}.jpg").read_bytes()) for number in range(count)]
        ratios.append(served / own)
        print(f"pnen-infer {own:.2f} pictures a second, pnen-serve {served:.2f}")
    print(f"{engine}: {statistics.median(ratios):.0%} of pnen-infer's rate")


def small(server: Server, folder: Path, engine: str) -> None:
    large, little, seconds = photo(folder / "a.jpg", 4000, 3000), photo(folder / "b.jpg", 128, 128), []
    with ThreadPoolExecutor(1) as client:
        for _ in range(3):
            running = client.submit(server.ask, f"/v1/{engine}", large)
            while not running.done():
                start = time.perf_counter()
                assert server.ask(f"/v1/{engine}", little)[0] == 200
                seconds.append(time.perf_counter() - start)
                time.sleep(0.05)
            assert running.result()[0] == 200
    print(f"{engine}: {len(seconds)} small ones took {statistics.median(seconds):.3f} s, at worst {max(seconds):.3f}")


@dataclass(frozen=True)
class Case:
    path: str
    body: bytes
    expected: bytes
    """The end of the reply."""
    weight: float
    headers: dict[str, str] | None = None


def cases(folder: Path) -> list[Case]:
    """With the results that pnen-infer and the engine give."""
    weights = {(40 + 9 * n, 120 - 7 * n, kind): 100.0 for n, kind in enumerate(("jpg", "png", "tif", "webp") * 2)}
    weights |= {(640, 480, "jpg"): 6, (1152, 870, "jpg"): 2, (4000, 3000, "jpg"): 0.15}
    files = {
        f"{w}.{kind}": (photo(folder / "in" / f"{w}.{kind}", w, h), each) for (w, h, kind), each in weights.items()
    }
    found = []
    for engine, strength in (("l0-tiny", 1), ("l0", 2), ("dejpeg", 1), ("l0-tiny,enlarge2", 1)):
        words = infer("--engine", engine, "--strength", strength, folder / "in", "-o", folder / "out")
        subprocess.run(words, check=True, capture_output=True)
        for name, (data, weight) in files.items():
            found.append(Case(f"/v1/{engine}?strength={strength}", data, (folder / "out" / name).read_bytes(), weight))
    batch = np.random.default_rng(0).random((2, 3, 50, 70), np.float32)
    tensor = {
        "name": "input",
        "shape": batch.shape,
        "datatype": "FP32",
        "parameters": {"binary_data_size": batch.nbytes},
    }
    text = json.dumps({"inputs": [tensor], "parameters": {"binary_data_output": True}}).encode()
    result, headers = pnen_runtime.load("l0")(batch, axes="nchw"), {"Inference-Header-Content-Length": str(len(text))}
    return [*found, Case("/v2/models/l0/infer", text + batch.tobytes(), result.tobytes(), 500, headers)]


def soak(server: Server, folder: Path, count: int) -> None:
    known = cases(folder)

    def request(number: int) -> str:
        (case,) = (chance := random.Random(number)).choices(known, [each.weight for each in known])
        if number % 20 == 1:  # while it sends, or while it waits
            declared, part = {"Content-Length": str(len(case.body))}, case.body[: chance.choice((99, None))]
            with closing(server.send(case.path, part, declared | (case.headers or {}))):
                time.sleep(chance.random() / 50)
            return "abandoned"
        if number % 20 == 2:
            bad = (case.path, case.body[:60]), (case.path, chance.randbytes(999)), ("/v1/l0?width=900000", case.body)
            return "refused" if server.ask(*chance.choice(bad))[0] in (400, 413) else "wrong"
        status, reply = server.ask(case.path, case.body, case.headers)
        return "right" if status == 200 and reply.endswith(case.expected) else "wrong"

    outcomes = Counter[str]()
    with ThreadPoolExecutor(CLIENTS) as clients:
        for start in range(0, count, count // 10):
            outcomes.update(clients.map(request, range(start, start + count // 10)))
            time.sleep(2)  # after one, working memory goes back to the system
            print(f"{dict(outcomes)}: {server.mebibytes('VmRSS')} MiB at rest, {server.mebibytes('VmHWM')} at most")
    print(*re.findall(r"(?m)^(?:pnen_queue|process_open_fds).*", server.ask("/metrics")[1].decode()), sep="\n")


@click.command()
@click.argument("what", type=click.Choice(["rate", "small", "soak"]))
@click.option("--engine", default="l0", help="for rate and small")
@click.option("--count", type=int, help="of pictures or requests")
def main(what: str, engine: str, count: int | None) -> None:
    with tempfile.TemporaryDirectory() as folder, serving() as started:
        server = Server(*started)
        if what == "rate":
            rate(server, Path(folder), engine, count or 48)
        elif what == "small":
            small(server, Path(folder), engine)
        else:
            soak(server, Path(folder), count or 10_000)


if __name__ == "__main__":
    main()
