"""A real service on 127.0.0.1, in a thread of the tests' own process, and a plain client for it."""

import http.client
import io
import json
import socket
import threading
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from pnen_runtime.engine import Choices
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.serve.access import Access
from pnen_runtime.serve.limits import Limits
from pnen_runtime.serve.routes import application
from pnen_runtime.serve.running import Address, server_for
from pnen_runtime.serve.served import Served


def picture(width=48, height=32, format="PNG", **options):
    Image.open(PHOTO).resize((width, height)).save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def animation(count, side=16):
    first, *rest = (Image.new("RGB", (side, side), (index % 256, 90, 200)) for index in range(count))
    first.save(file := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=50)
    return file.getvalue()


def pixels_of(data):
    return np.asarray(Image.open(io.BytesIO(data)))


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def reply_from(response):
    body, is_json = response.read(), response.getheader("content-type") == "application/json"
    said = json.loads(body) if is_json and body else {}
    return SimpleNamespace(
        status=response.status, headers=response.headers, body=body, json=said, error=said.get("error")
    )


class Client:
    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}"

    def start(self, path, body=None, method=None, **headers):
        """A connection on which the request has been sent. `x_y` stands for the header `x-y`."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method or ("GET" if body is None else "POST"), path, body, headers)
        return connection

    def __call__(self, *request, **headers):
        with closing(self.start(*request, **headers)) as connection:
            return reply_from(connection.getresponse())

    def raw(self, data):
        """The start of the reply to these bytes."""
        with socket.create_connection(("127.0.0.1", self.port), 60) as connection:
            connection.sendall(data)
            return connection.recv(4096)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self("/metrics").body.decode())
        samples = (sample for family in families for sample in family.samples)
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())


@contextmanager
def serving(*models, access=None, choices=None, jobs=None, **limits):
    app = application(Served(models, choices or Choices()), jobs or {}, Limits(**limits), access or Access())
    server = server_for(app, Limits())
    with Address.of("127.0.0.1", 0).listen() as listener:
        (thread := threading.Thread(target=server.run, args=([listener],), daemon=True)).start()
        try:
            yield Client(listener.getsockname()[1])
        finally:
            server.should_exit = server.force_exit = True
            thread.join()
